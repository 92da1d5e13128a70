// The loop of jaxpeb/_engine/lanes.py, with a thread for each lane. It knows no physics: source.py generates
// draw, review, start and step, and the sizes in capitals. An array with a row for each word has a column for
// each lane or place, so that neighbouring threads read neighbouring words.

template <int WORDS> DEVICE void load(word *to, const word *from, int stride) {
    UNROLLED for (int k = 0; k < WORDS; k++) to[k] = from[k * stride];
}

template <int WORDS> DEVICE void store(word *to, const word *from, int stride) {
    UNROLLED for (int k = 0; k < WORDS; k++) to[k * stride] = from[k];
}

DEVICE int label_of(const word *ticket) { return as<int>(ticket[0]); }
DEVICE const word *plan_of(const word *plans, const word *ticket) { return plans + label_of(ticket) / CELLS * PLAN; }

// The tickets and launches of a queue of `count` pebbles. A job's end at the place ends[job], and the number of
// each is its place plus offsets[job]. It is a kernel of its own because a warp would wait for every single draw.
KERNEL draw_queue(const word *plans, const int *ends, const int *offsets, word *waiting, int count) {
    EACH_THREAD(place, count) {
        int job = 0;
        while (ends[job] <= place) job++;
        word which[2] = {(word)job, (word)(place + offsets[job])}, ticket[TICKET], launch[LAUNCH];
        draw(plans + job * PLAN, which, ticket, launch);
        store<TICKET>(waiting + place, ticket, count);
        store<LAUNCH>(waiting + TICKET * count + place, launch, count);
    }
}

// Whole numbers add up to the same in any order. Most digits are 0, and need no atomic operation.
DEVICE void add_up(int label, const word *terms, int *digits, float *survey) {
    digits += (label / CELLS * REPLICATES + label % REPLICATES) * DIGITS;
    UNROLLED for (int k = 0; k < DIGITS; k++) if (terms[k]) atomicAdd(digits + k, as<int>(terms[k]));
    UNROLLED for (int k = 0; k < SURVEY; k++) atomicAdd(survey + label * SURVEY + k, as<float>(terms[DIGITS + k]));
}

// Launch the whole queue, then fly on until all have finished or `patience` rounds have passed.
// counters[0] is the next place in the queue, and counters[1] the most rounds that any lane has flown.
KERNEL fly(const word *plans, const word *waiting, word *state, int *digits, float *survey, int *counters,
           int count, int lanes, int patience, int steps) {
    EACH_THREAD(lane, lanes) {
        word ticket[TICKET], flight[FLIGHT];
        word *const own_flight = state + TICKET * lanes + lane, *const own_rest = own_flight + FLIGHT * lanes;
        load<TICKET>(ticket, state + lane, lanes);
        load<FLIGHT>(flight, own_flight, lanes);
        int round = 0;
        ROLLED for (; round < patience || *(volatile int *)counters < count; round++) {
            // The rest of a history, its bank and accounts, waits in memory, which leaves the steps more registers.
            word rest[REST], launch[LAUNCH] = {}, free = 1;
            load<REST>(rest, own_rest, lanes);
            if (label_of(ticket) != IDLE) {
                word terms[DIGITS + SURVEY];
                review(plan_of(plans, ticket), ticket, flight, rest, &free, terms);
                if (free) add_up(label_of(ticket), terms, digits, survey);
            }
            if (free) {
                const int place = atomicAdd(counters, 1);
                ticket[0] = as<word>(IDLE);
                if (place >= count) break;
                load<TICKET>(ticket, waiting + place, count);
                load<LAUNCH>(launch, waiting + TICKET * count + place, count);
            }
            const word *const plan = plan_of(plans, ticket);
            start(plan, &free, launch, flight, rest);
            store<REST>(own_rest, rest, lanes);
            ROLLED for (int k = 0; k < steps; k++) step(plan, flight);
        }
        store<TICKET>(state + lane, ticket, lanes);
        store<FLIGHT>(own_flight, flight, lanes);
        if (round) atomicMax(counters + 1, round);
    }
}
