"""Settings for every test. JAX stays in 32 bits here, as it is for a user who has not changed it."""

from hypothesis import HealthCheck, settings

# The same examples on every run, and no limits on time: an example may have to compile a program.
settings.register_profile(
    "jglmm", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("jglmm")
