def varcorr_se(*args, **kwargs):
    raise NotImplementedError
