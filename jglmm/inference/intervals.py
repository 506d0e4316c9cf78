def confint(*args, **kwargs):
    raise NotImplementedError
