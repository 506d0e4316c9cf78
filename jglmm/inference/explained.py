def r2(*args, **kwargs):
    raise NotImplementedError


def icc(*args, **kwargs):
    raise NotImplementedError
