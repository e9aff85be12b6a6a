inner_helper <- function(x) max(x)
