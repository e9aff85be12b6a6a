"""The table and the view of tests and estimators."""

from sqlalchemy import BigInteger, Column, Double, MetaData, Table

from coverlab.catalogue.all_coverage import Coverages
from coverlab.catalogue.tables import Text, primary, required, scenario_key
from coverlab.catalogue.warning_flags import WARNED

metadata = MetaData()

inference_result = Table(
    "_inference_figure",
    metadata,
    scenario_key(),
    primary("level", Double),
    primary("measure", Text),
    required("replicates", BigInteger),
    *(Column(name, Double) for name in ("estimate", "mcse", "truth")),
)

COVERAGES = [
    Coverages(
        table=inference_result.name,
        where="r.measure = 'coverage' AND r.estimate IS NOT NULL",
        coverage="r.estimate",
        mcse="r.mcse",
    )
]

VIEWS = {
    "inference_results": f"""
        SELECT c.study, c.source, c.n, c.method, f.level, f.measure, f.estimate, f.mcse, f.replicates, c.failures,
            f.truth, c.source_params, c.method_params, c.condition, {WARNED}
        FROM _claim c JOIN _inference_figure f ON f.claim = c.id
        ORDER BY c.study, c.position, f.level, f.measure""",
}
