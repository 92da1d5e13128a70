"""The general samplers that jaxpeb uses, each put together from its four parts. Their gas is filled in later."""

from jaxpeb._flight.general.box import FromEnds, FromWalls, LongBox, SmallestBox, TowardsPlanet
from jaxpeb._flight.general.drift import CurvedDisk, FromBand
from jaxpeb._flight.general.hits import Even, Hits
from jaxpeb._flight.general.passage import Passage
from jaxpeb._flight.general.records import Map, Strikes
from jaxpeb._flight.general.sampler import GeneralSampler
from jaxpeb._flight.general.torque import Impulse
from jaxpeb._flight.general.transit import FromRings, OverBarrier, WholeDisk

EPSILON = GeneralSampler("epsilon", CurvedDisk(), FromBand(by_flux=True), Even(), (Hits(as_share=True),))
TORQUE = GeneralSampler("torque", CurvedDisk(), FromBand(by_flux=False), Even(), (Impulse(),))
RATE = GeneralSampler("rate", SmallestBox(), FromWalls(), TowardsPlanet(), (Hits(as_share=False),))
IMPACTS = GeneralSampler("rate", SmallestBox(), FromWalls(), Even(), (Hits(as_share=False), Strikes()))
# The cube has no whole paths to show, and would leave the edges of a map empty.
PATHS = GeneralSampler("rate", LongBox(), FromEnds(), Even(), (Hits(as_share=False),))
# These serve gusts in the plane, and any gas that goes round the star.
TRANSIT = GeneralSampler("transit", WholeDisk(), FromRings(both_sides=True), OverBarrier(), (Passage(),))
TORQUE_IN_DISK = GeneralSampler("torque", WholeDisk(), FromRings(both_sides=False), Even(), (Impulse(),))
PATHS_IN_DISK = GeneralSampler("epsilon", WholeDisk(bouncing=True), FromRings(False), Even(), (Hits(as_share=True),))


def with_map(tally: Map) -> GeneralSampler:
    """The sampler that fills this map."""
    return GeneralSampler("rate", LongBox(), FromEnds(), Even(), (Hits(as_share=False), tally))


def in_whole_disk(sampler: object) -> bool:
    """Whether this is a sampler whose pebbles may diffuse through the whole disk."""
    return isinstance(sampler, GeneralSampler) and isinstance(sampler.frame, WholeDisk)
