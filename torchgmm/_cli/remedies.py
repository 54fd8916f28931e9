"""The remedies that a fit names in Python, as they are typed on the command line."""

import re

_FLAGS = {
    r'\b(method|covariance_type|missing|criterion)="(\w+)"': r"--model.\1 \2",
    r"(?<=Set )n_components=": "--model.n_components ",
    r"Allow more\.": "Raise --model.max_components.",
    r"Raise max_iter or tol, or go on with warm_start=True": (
        "Raise --model.max_iter, and go on with --ckpt_path"
    ),
    r"Make the model with dtype=torch\.float64": "Pass --data.dtype float64",
}


def as_flags(message: object) -> str:
    text = str(message)
    for python, flags in _FLAGS.items():
        text = re.sub(python, flags, text)
    return text
