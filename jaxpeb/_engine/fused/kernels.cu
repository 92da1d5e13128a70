// These two kernels do what `lanes.fly` does. They call a sampler's printed draw, review, start and step.
// Every argument is an array, so that XLA can hand it over. The rows of `waiting` and `state` hold one word of each
// pebble, so that neighbouring threads read neighbouring memory.
// A launch ends when its TIME is up, and the next one goes on from the counters. Each thread does some work first.

// The counters hold how many slots of the queue are filled, how many are emptied, and the most rounds that a lane flew.
enum { DRAWN, TAKEN, ROUNDS };
// The orders say how long a launch goes on, as `rounds.Orders` explains.
enum { PATIENCE, STEPS, TIME };

template <int WORDS> DEVICE void load(word *to, const word *from, int stride) {
    UNROLLED for (int k = 0; k < WORDS; k++) to[k] = from[k * stride];
}

template <int WORDS> DEVICE void store(word *to, const word *from, int stride) {
    UNROLLED for (int k = 0; k < WORDS; k++) to[k * stride] = from[k];
}

DEVICE int label_of(const word *ticket) { return as<int>(ticket[0]); }
DEVICE const word *plan_of(const word *plans, const word *ticket) { return plans + ticket[0] / CELLS * PLAN; }

// Job j has the slots of the queue up to ends[j], and a slot plus offsets[j] is its pebble's number.
KERNEL draw_queue(SHARED const word *plans, const int *ends, const word *orders, const int *offsets,
                  word *waiting, int *counters) {
    const word started = ticks();
    EACH_LANE(lane) do {
        const int slot = atomicAdd(counters + DRAWN, 1);
        if (slot >= ends[JOBS - 1]) break;
        int job = 0;
        UNROLLED for (int stride = JOBS / 2; stride; stride /= 2) job += ends[job + stride - 1] <= slot ? stride : 0;
        word which[2] = {(word)job, (word)(slot + offsets[job])}, ticket[TICKET], launch[LAUNCH];
        draw(PASS_SHARED plans + job * PLAN, which, ticket, launch);
        store<TICKET>(waiting + slot, ticket, CAPACITY);
        store<LAUNCH>(waiting + TICKET * CAPACITY + slot, launch, CAPACITY);
    } while (ticks() - started < orders[TIME]);
}

// Whole numbers add up the same in any order. Only a pilot reads the survey, and it has one pebble in each cell.
DEVICE void add_up(int label, const word *terms, int *digits, float *survey) {
    digits += (label / CELLS * REPLICATES + label % REPLICATES) * DIGITS;
    UNROLLED for (int k = 0; k < DIGITS; k++) if (terms[k]) atomicAdd(digits + k, as<int>(terms[k]));
    if (terms[DIGITS + SURVEY])
        UNROLLED for (int k = 0; k < SURVEY; k++) atomicAdd(survey + label * SURVEY + k, as<float>(terms[DIGITS + k]));
}

#if NOTES
#define LEDGER , float *ledger
// Each note is a slot in the ledger and an amount.
DEVICE void enter(const word *notes, float *ledger) {
    UNROLLED for (int k = 0; k < NOTES; k += 2) if (notes[k] < ROOM) atomicAdd(ledger + notes[k], as<float>(notes[k + 1]));
}
#else
#define LEDGER
#endif

// All from `state` on are changed in place. The flight stays in registers, and the rest of a history in memory.
KERNEL fly(SHARED const word *plans, const int *ends, const word *orders, const word *waiting,
           word *state, int *counters, int *digits, float *survey LEDGER) {
    const int count = lesser(counters[DRAWN], ends[JOBS - 1]), steps = orders[STEPS];
    const word started = ticks();
    EACH_LANE(lane) {
        word ticket[TICKET], flight[FLIGHT];
        word *const own_flight = state + TICKET * LANES + lane, *const own_rest = own_flight + FLIGHT * LANES;
        load<TICKET>(ticket, state + lane, LANES);
        load<FLIGHT>(flight, own_flight, LANES);
        int round = 0;
        ROLLED for (; round < (int)orders[PATIENCE] || peek(counters + TAKEN) < count; round++) {
            if (round && ticks() - started >= orders[TIME]) break;
            word rest[REST + 1], launch[LAUNCH] = {}, vacant = 1;  // C++ has no empty array
            load<REST>(rest, own_rest, LANES);
            if (label_of(ticket) != IDLE) {
#if NOTES
                word notes[NOTES];
                note(PASS_SHARED plans, ticket, flight, rest, notes);
                enter(notes, ledger);
#endif
                word terms[DIGITS + SURVEY + 1];
                review(PASS_SHARED plan_of(plans, ticket), ticket, flight, rest, &vacant, terms);
                if (vacant) add_up(label_of(ticket), terms, digits, survey);
            }
            if (vacant) {
                const int slot = atomicAdd(counters + TAKEN, 1);
                ticket[0] = as<word>(IDLE);
                if (slot >= count) break;
                load<TICKET>(ticket, waiting + slot, CAPACITY);
                load<LAUNCH>(launch, waiting + TICKET * CAPACITY + slot, CAPACITY);
            }
            const word *const plan = plan_of(plans, ticket);
            start(PASS_SHARED plan, &vacant, launch, flight, rest);
            store<REST>(own_rest, rest, LANES);
            ROLLED for (int k = 0; k < steps; k++) step(PASS_SHARED plan, flight);
        }
        store<TICKET>(state + lane, ticket, LANES);
        store<FLIGHT>(own_flight, flight, LANES);
        if (round) atomicMax(counters + ROUNDS, round);
    }
}
