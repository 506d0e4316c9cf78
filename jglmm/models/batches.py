def fit_many(*args, **kwargs):
    raise NotImplementedError


def bootstrap(*args, **kwargs):
    raise NotImplementedError
