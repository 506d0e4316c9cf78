def coef_table(*args, **kwargs):
    raise NotImplementedError


def anova(*args, **kwargs):
    raise NotImplementedError


def test(*args, **kwargs):
    raise NotImplementedError
