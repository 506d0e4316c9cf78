class Fits:
    pass
