def emmeans(*args, **kwargs):
    raise NotImplementedError
