def save(*args, **kwargs):
    raise NotImplementedError
