def power(*args, **kwargs):
    raise NotImplementedError
