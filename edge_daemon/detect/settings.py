"""The few things about detection that a user may choose."""

from dataclasses import dataclass

MAX_CHANNELS = 6000  # voltages at one site, PMUs and meters together
MAX_METERS = 100_000  # at one site, that send events
SURE_SHARE = 0.4  # of the sequential test's log odds, for a test that is asked only after something rare


@dataclass(frozen=True)
class Settings:
    reference: str | None = None  # the substation bus; None is the first station
    learn_s: float | None = None  # None follows from the rate and the number of channels
    alpha: float = 1e-5  # the chance that the sequential test alarms before a change
    rho_per_hour: float = 1e-3  # the prior rate of outages: about nine a year
    step_path: bool = True  # False leaves mesh outages to the sequential test alone, for comparison
