"""The results of tests and estimators."""

import pandas as pd

from coverlab.results.base import Results

_KEYS = ["source", "n", "method", "level"]


class InferenceResults(Results):
    main_view, advice, comparisons = "inference_results", "Read the view inference_results.", (None,)
    headlines = (*_KEYS, "measure", "estimate", "mcse", "replicates", "failures", "warned")

    def scores(self) -> pd.DataFrame:
        frame = self.rows()
        wide = frame.drop_duplicates(_KEYS)[[*_KEYS, "replicates", "failures", "truth"]]
        for name in ("rejection_rate", "coverage", "length", "bias"):
            part = frame.loc[frame["measure"] == name, [*_KEYS, "estimate", "mcse"]]
            wide = wide.merge(part.rename(columns={"estimate": name, "mcse": f"{name}_mcse"}), "left", _KEYS)
        return wide
