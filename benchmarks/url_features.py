"""Twenty lexical features of a URL, after the paper, which names seven kinds and no full list."""

import re

import numpy as np
import pandas as pd

_SYMBOLS = ["@", "?", "-", "=", ".", "#", "%", "+", "$", "!", "*", ",", "//"]
_SHORTENER = r"(?:^|[/.])(?:bit\.ly|goo\.gl|tinyurl\.com|t\.co|ow\.ly|is\.gd|buff\.ly|adf\.ly)/"


def url_features(urls: pd.Series) -> np.ndarray:
    columns = [
        urls.str.len(),
        urls.str.contains(r"\d{1,3}(?:\.\d{1,3}){3}"),
        urls.str.contains(_SHORTENER),
        ~urls.str.match(r"\w+://[^/]"),  # "Abnormal": no host can be parsed from it.
        urls.str.startswith("https://"),
        urls.str.count(r"\d"),
        urls.str.count("[A-Za-z]"),
        *(urls.str.count(re.escape(symbol)) for symbol in _SYMBOLS),
    ]
    return np.column_stack(columns).astype(np.float64)
