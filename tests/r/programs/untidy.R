# Ordinary R code. Each function that test_programs.py lists must give in coverlab what it gives in plain R.
rm(list = ls())
suppressMessages(library(data.table))
require(survival)
for (package in c("R6", "tibble")) library(package, character.only = TRUE)
source(file.path("lib", "outer.R"), chdir = TRUE)
options(contrasts = c("contr.sum", "contr.poly"), stringsAsFactors = FALSE)

draw <- function() {
    n <- 60
    arm <- factor(sample(c("contrôle", "治療", NA), n, TRUE, c(0.45, 0.45, 0.1)), c("治療", "unused", "contrôle"))
    site <- rep(1:6, each = 10)
    data.table(
        site, arm, x = runif(n), y = rnorm(6)[site] + rnorm(n), time = rexp(n), event = runif(n) < 0.8,
        day = as.Date("2020-02-27") + sample(9, n, TRUE), count = c(NA, rpois(n - 1, 3))
    )
}

mixed <- function(d) {
    fit <- lme4::lmer(y ~ x + arm + (1 | site), d)
    list(estimate = lme4::fixef(fit), se = sqrt(diag(as.matrix(vcov(fit)))))
}
contrast <- function(d) {
    fit <- lme4::lmer(y ~ x + (1 | site), d)
    list(estimate = c(1, 1) %*% lme4::fixef(fit), se = sqrt(c(1, 1) %*% vcov(fit) %*% c(1, 1)))
}
coefficient_table <- function(d) coef(summary(lm(y ~ x, d)))
cox <- function(d) {
    fit <- summary(coxph(Surv(time, event) ~ x, d))
    c(estimate = fit$coefficients[, "coef"], p_value = fit$coefficients[, "Pr(>|z|)"])
}
smooth <- function(d) {
    library(mgcv)
    c(edf = sum(gam(y ~ s(x, k = 5), data = d)$edf))
}
in_place <- function(d) {
    d[, y := y + 1]
    setorder(d, x)
    c(first = d$y[1])
}
after_in_place <- function(d) c(first = d$y[1])
by_group <- function(d) tapply(d$y, d$arm, mean)
counts <- function(d) table(d$event)
one_row <- function(d) cbind(estimate = mean(d$y), se = sd(d$y))
tidy <- function(d) tibble(days = as.numeric(diff(range(d$day))), absent = sum(d$count), size = nchar(levels(d$arm)[1]))
nested <- function(d) c(value = outer_helper(d$y))
noisy <- function(d) {
    cat("é\n"); print(head(d, 1)); message("a message"); warning("a warning")
    c(lines = length(capture.output(print(summary(d$y)))), draw = rnorm(1))
}
classed <- function(d) {
    problem <- structure(list(message = "mine", call = NULL), class = c("problem", "error", "condition"))
    c(value = tryCatch(stop(problem), problem = function(error) sample(100, 1)))
}
resampled <- function(d) c(value = mean(replicate(5, median(sample(d$y, replace = TRUE)))))
forked <- function(d) c(value = sum(unlist(parallel::mclapply(1:2, function(k) k * d$y[k], mc.cores = 2))))
with_dataset <- function(d) {
    data(cars)
    cars$speed[1] <<- cars$speed[1] + d$y[1]
    c(value = cars$speed[1])
}

Counter <- R6Class("Counter", list(add = function(x) private$total <- private$total + x), private = list(total = 0))
counter <- Counter$new()
r6 <- function(d) c(total = counter$add(d$y[1]))
Account <- setRefClass("Account", list(total = "numeric"), methods = list(add = function(x) total <<- total + x))
account <- Account$new(total = 0)
reference_class <- function(d) c(total = account$add(d$y[1]))
ledger <- data.table(total = 0)
global_table <- function(d) c(total = ledger[, total := total + d$y[1]]$total)
frame <- data.frame(total = c(0, 0))
global_frame <- function(d) c(total = set(frame, 1L, "total", frame$total[1] + (d$y[1] > 0))$total[1])
assigned <- function(d) {
    if (!exists("kept")) assign("kept", d$y[1], envir = .GlobalEnv)
    c(value = kept)
}
remember <- local({
    kept <- NULL
    function(x) if (is.null(kept)) kept <<- x else kept
})
closure <- function(d) c(value = remember(d$y[1]))
seeded <- function(d) {
    before <- runif(1)
    suppressWarnings(RNGkind(sample.kind = "Rounding"))
    set.seed(3)
    c(before = before, after = sample(1000, 1))
}
