"""The programs behind tests, profiles and influence."""
