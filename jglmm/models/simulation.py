def simulate(*args, **kwargs):
    raise NotImplementedError


def simulate_fit(*args, **kwargs):
    raise NotImplementedError
