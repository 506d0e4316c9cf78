"""A coding as it comes back from a saved file."""

import json

from jglmm.storage.columns import read_index, write_index
from jglmm.storage.stored_models import read_coding
from jglmm.storage.writing import write_coding


def saved(coding, env=None):
    stored = json.loads(json.dumps(write_coding(coding), allow_nan=False, sort_keys=True))
    levels = [
        {name: read_index(write_index(index)) for name, index in own.items()}
        for own in (coding.levels, coding.group_levels)
    ]
    return read_coding(stored, *levels, env)
