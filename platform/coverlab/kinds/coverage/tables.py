"""The tables and views of scored intervals and regions. Backtests fill them too."""

from sqlalchemy import BigInteger, Column, Double, Integer, MetaData, Table

from coverlab.catalogue.all_coverage import Coverages
from coverlab.catalogue.tables import primary, required, scenario_key
from coverlab.catalogue.warning_flags import WARNED

metadata = MetaData()

SCORES = ("coverage", "below", "above", "length", "interval_score", "scaled_interval_score")
POINT_ERRORS = ("bias", "mae", "rmse", "mase")

interval_result = Table(
    "_figure",
    metadata,
    scenario_key(),
    primary("horizon", Integer),
    primary("level", Double),
    required("replicates", BigInteger),
    *(Column(name + suffix, Double) for name in (*SCORES, "path_coverage", *POINT_ERRORS) for suffix in ("", "_mcse")),
)

_EPISODE_SCORES = ("episode_coverage", "calm_coverage", "hit_rate", "false_alarm_rate", "warning_time", "brier")

episode_result = Table(
    "_episode_figure",
    metadata,
    scenario_key(),
    primary("horizon", Integer),
    primary("level", Double),
    required("threshold", Double),
    *(required(name, BigInteger) for name in ("episodes", "calm")),
    *(Column(name, BigInteger) for name in ("hits", "false_alarms")),
    *(Column(name + suffix, Double) for name in (*_EPISODE_SCORES, "log_score") for suffix in ("", "_mcse")),
)

region_result = Table(
    "_region_figure",
    metadata,
    scenario_key(),
    primary("horizon", Integer),
    primary("level", Double),
    required("replicates", BigInteger),
    *(Column(name + suffix, Double) for name in ("coverage", "area") for suffix in ("", "_mcse")),
)

COVERAGES = [Coverages(table=table.name, horizon="r.horizon") for table in (interval_result, region_result)]

VIEWS = {
    "results": f"""
        SELECT c.study, c.source, c.n, c.method, f.horizon, f.level, f.replicates, c.failures,
            f.coverage, f.coverage_mcse, f.below, f.below_mcse, f.above, f.above_mcse, f.length, f.length_mcse,
            f.interval_score, f.interval_score_mcse, f.scaled_interval_score, f.scaled_interval_score_mcse,
            f.path_coverage, f.path_coverage_mcse, c.source_params, c.method_params, c.condition, {WARNED},
            f.bias, f.bias_mcse, f.mae, f.mae_mcse, f.rmse, f.rmse_mcse, f.mase, f.mase_mcse
        FROM _claim c JOIN _figure f ON f.claim = c.id
        ORDER BY c.study, c.position, f.horizon, f.level""",
    "episode_results": """
        SELECT c.study, c.source, c.n, c.method, f.horizon, f.level, f.threshold, c.failures,
            f.episodes, f.episode_coverage, f.episode_coverage_mcse, f.calm, f.calm_coverage, f.calm_coverage_mcse,
            f.hits, f.hit_rate, f.hit_rate_mcse, f.false_alarms, f.false_alarm_rate, f.false_alarm_rate_mcse,
            f.warning_time, f.warning_time_mcse, f.brier, f.brier_mcse, f.log_score, f.log_score_mcse
        FROM _claim c JOIN _episode_figure f ON f.claim = c.id
        ORDER BY c.study, c.position, f.horizon, f.level""",
    "region_results": f"""
        SELECT c.study, c.source, c.n, c.method, f.horizon, f.level, f.replicates, c.failures, {WARNED},
            f.coverage, f.coverage_mcse, f.area, f.area_mcse, c.source_params, c.method_params, c.condition
        FROM _claim c JOIN _region_figure f ON f.claim = c.id
        ORDER BY c.study, c.position, f.horizon, f.level""",
}
