"""The table and the view of experiments."""

from sqlalchemy import BigInteger, Column, Double, Integer, MetaData, Table

from coverlab.catalogue.all_coverage import Coverages
from coverlab.catalogue.tables import Text, primary, required, scenario_key
from coverlab.catalogue.warning_flags import WARNED

metadata = MetaData()

experiment_result = Table(
    "_experiment_result",
    metadata,
    scenario_key(),
    primary("position", Integer),
    *(Column(name, Text) for name in ("target", "measure")),
    *(Column(name, Double) for name in ("level", "estimate", "mcse")),
    required("replicates", BigInteger),
    Column("null_holds", Integer),
)

COVERAGES = [
    Coverages(
        table=experiment_result.name,
        where="r.measure = 'coverage'",
        target="r.target",
        coverage="r.estimate",
        mcse="r.mcse",
        failures="c.summarised - r.replicates",  # by target
    )
]

VIEWS = {
    "experiment_results": f"""
        SELECT c.study, c.source, c.method, r.target, r.measure, r.level, r.estimate, r.mcse, r.replicates, c.failures,
            {WARNED}, c.source_params, c.method_params, c.condition, r.null_holds
        FROM _claim c JOIN _experiment_result r ON r.claim = c.id
        ORDER BY c.study, c.position, r.position""",
}
