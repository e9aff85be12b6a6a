# The automatic ARIMA model of Hyndman and Khandakar (2008), with its normal intervals.
automatic <- function(series, horizon, levels) {
    forecast::forecast(forecast::auto.arima(series), h = horizon, level = 100 * levels)
}
