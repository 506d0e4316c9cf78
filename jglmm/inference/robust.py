def robust_vcov(*args, **kwargs):
    raise NotImplementedError
