"""Files as agencies published them. Each value here was read from the raw text."""

import numpy as np
import pytest

import coverlab as cl
from tests.tables.helpers import QUIET

pytestmark = QUIET

INMET, GAP = "messy/INMET_S_PR_A807_CURITIBA_01-01-2012_A_31-12-2012.CSV", np.nan


@pytest.mark.parametrize(
    ("name", "column", "count", "values"),
    [
        (INMET, "precipitacao total", 8784, {"2012-01-01 02:00": 0.2, "2012-12-31 23:00": 0}),
        (INMET, "radiacao", 8779, {"2012-01-01 04:00": 0.6, "2012-12-31 22:00": 236.3}),
        ("messy/AirQualityUCI.csv", "CO(GT)", 9357, {"2004-03-10 18:00": 2.6, "2004-03-11 04:00": GAP}),
        ("messy/AirQualityUCI.csv", "T", 9357, {"2004-03-11 06:00": 10.5}),
        ("messy/AirQualityUCI.csv", "AH", 9357, {"2004-03-10 19:00": 0.7255}),
        ("messy/GLB.Ts+dSST.csv", None, 1653, {"1880-01-01": -0.31, "2016-02-01": 1.34, "2017-09-01": 0.8}),
        ("messy/GLB.Ts+dSST.csv", "J-D", 137, {"1880-01-01": -0.2, "2016-01-01": 0.99}),
        ("messy/nina34.data", None, 836, {"1950-01-01": 24.55, "1957-12-01": 27.9, "2019-08-01": 26.94}),
        ("messy/co2_mm_mlo.txt", "average", 719, {"1958-03-01": 315.71, "1958-06-01": GAP, "2018-01-01": 407.98}),
        ("messy/co2_mm_mlo.txt", "interpolated", 719, {"1958-06-01": 317.1}),
        ("messy/oxforddata.txt", "tmin", 1981, {"1853-02-01": -1.8, "2017-12-01": 2.6, "2018-01-01": 3.2}),
        ("messy/Imacec.xlsx", None, 281, {"2023-05-01": 108.10262954488}),
        ("messy/argentina_IPC.csv", "nacional", 348, {"1994-01-01": 0.001, "1994-02-01": GAP, "2022-12-01": 0.051}),
        ("series/chile_covid_TotalesNacionales.csv", "Casos totales", 1278, {"2020-03-04": 3, "2020-03-16": 156}),
        ("series/aspontes_so2_nox_episode_5min.csv", "Nox_0", 288, {"2003-05-09 00:05": 4.46}),
        ("series/aspontes_so2_nox_history_matrix.csv", "So2", 105_025, {"2003-02-07 16:15": 38.38}),
        ("series/openair_marylebone_hourly.csv", "nox", 65_533, {"1998-01-01 00:00": 285, "1998-01-01 01:00": GAP}),
        ("series/RUOA_MORE_1h_Meteo_2024.parquet", "Temp_Avg", 80_932, {"2015-08-18 16:00": 32.32}),
        ("series/brasilia_rh_monthly.csv", None, 306, {"1999-02-01": 0.7761}),
        ("series/mexico_states_tmean_monthly.csv", "BCS", 132, {"2014-02-01": 19.94}),
        ("series/AirPassengers.csv", None, 144, {"1949-02-01": 118}),
        ("series/nottem.csv", None, 240, {"1920-02-01": 40.8}),
        ("series/lynx.csv", None, 114, {"1822-01-01": 321}),
    ],
)
def test_values(real_data, name, column, count, values):
    series = cl.read(real_data / name, column)
    assert len(series) == count
    np.testing.assert_array_equal([series[time] for time in values], list(values.values()))


@pytest.mark.parametrize("name", [INMET, "messy/AirQualityUCI.csv", "messy/co2_mm_mlo.txt", "messy/oxforddata.txt"])
def test_no_code_is_left_in_any_column(real_data, name):
    assert min(np.nanmin(panel.values) for panel in cl.Data(path=real_data / name)._panels().values()) > -20
