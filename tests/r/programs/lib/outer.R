source("deep/inner.R")
outer_helper <- function(x) inner_helper(x) + 1
