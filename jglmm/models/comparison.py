def compare(*args, **kwargs):
    raise NotImplementedError


def dispersion_test(*args, **kwargs):
    raise NotImplementedError
