# Calling the user's functions: seeded, and with their errors and warnings caught.

MOST_WARNINGS <- 100
MOST_CALLS <- 12
# R's numbers for its default generators together, and for two of the uniform ones.
USUAL_KINDS <- 10403L
MERSENNE_TWISTER <- 3L
LECUYER <- 7L

text_of_call <- function(call) strtrim(deparse(call, width.cutoff = 200, nlines = 1), 200)

with_call <- function(condition) {
    call <- conditionCall(condition)
    text <- paste(conditionMessage(condition), collapse = " ")
    if (is.null(call)) text else paste0("in ", text_of_call(call), ": ", text)
}

# Gives a list of the value alone. If there were warnings or a failure, those follow it.
caught <- function(expression) {
    warned <- character()
    calls <- NULL
    failure <- NULL
    value <- tryCatch(
        withCallingHandlers(
            expression,
            warning = function(warning) {
                # From 2, R makes an error of it. Below 0, R ignores it.
                level <- getOption("warn")
                if (level >= 0 && level < 2 && length(warned) < MOST_WARNINGS) warned <<- union(warned, with_call(warning))
                if (level < 2) tryInvokeRestart("muffleWarning")
            },
            error = function(error) calls <<- sys.calls(),
            # From here, the user's own handlers are out of reach.
            halt = function(halted) stop(structure(halted, class = c("halt", "error", "condition")))
        ),
        error = function(error) failure <<- error
    )
    if (is.null(failure) && !length(warned)) return(list(value))
    list(if (is.null(failure)) value, as.list(warned), if (!is.null(failure)) explain(failure, calls))
}

attempt <- function(action, arguments) caught(do.call(action, arguments))

explain <- function(failure, calls) {
    if (inherits(failure, "halt")) return(list(kind = failure$kind, message = failure$message, calls = ""))
    if (inherits(failure, "packageNotFoundError")) return(list(kind = "package", message = failure$package, calls = ""))
    if (isTRUE(conditionMessage(failure) %in% c("ANALYSEIF RAISED ERROR", "GENERATEIF RAISED ERROR"))) {
        failure <- simpleError(paste(
            "AnalyseIf() or GenerateIf() skips this condition, but a study runs all of its conditions. Give the function",
            "a study of its own, whose design has only the rows that it is for."
        ))
    }
    texts <- vapply(calls, text_of_call, "")
    # Ours come before the first eval(), and the handler's come last.
    theirs <- texts[cumsum(startsWith(texts, "eval(")) > 0 & !grepl("^(eval|\\.handleSimpleError|h|\\(function )\\(", texts)]
    shown <- c(utils::tail(theirs, MOST_CALLS), last_line(calls))
    list(kind = "error", message = with_call(failure), calls = paste(shown, collapse = "\n"))
}

# Names the innermost line of the user's files among the calls, or gives NULL. Failures are grouped by it.
last_line <- function(calls) {
    place <- Find(Negate(is.null), lapply(calls, attr, "srcref"), right = TRUE)
    if (!is.null(place)) sprintf("R stopped in %s, line %d.", utils::getSrcFilename(place), place[1])
}

# The first number of .Random.seed says which generators the script has chosen, and the others are their state.
seed_generator <- function(kinds, words) {
    global <- globalenv()
    # This also drops the normal number that Box and Muller's method keeps for the next draw.
    if (kinds != USUAL_KINDS) {
        global$.Random.seed <- kinds
        set.seed(if (is.na(words[1])) 0L else words[1])
    }
    # set.seed() takes only 32 bits, so some of a large study's replicates would get the same numbers.
    if (kinds %% 100L == MERSENNE_TWISTER) global$.Random.seed <- c(kinds, 624L, words)
    # A word just below zero is out of this generator's range, and R would then seed it from the clock.
    if (kinds %% 100L == LECUYER) global$.Random.seed <- c(kinds, abs(words[1:6]))
}

# Gives a function that calls the user's. `paths` are the scripts that it sees, its own last.
#
# The values that come with each call have these `names`, and the `fixed` ones are the same in every call. All are passed
# as variables, so that a message shows fit(data = data), and not the data.
bind <- function(paths, name, names, fixed) {
    paths <- unlist(paths)
    names <- as.character(unlist(names))
    all_names <- c(names, names(fixed))
    call <- as.call(c(as.symbol(name), structure(lapply(all_names, as.symbol), names = all_names)))
    # A function such as `function(...)` takes its data by position.
    if (length(all_names)) names(call)[startsWith(names(call), ".given")] <- ""
    function(words, given, finish) {
        if (!identical(paths, entered)) enter(paths)
        seed_generator(current$seed, words)
        given <- given[seq_along(names)]
        names(given) <- names
        on.exit(note_changes())
        result <- caught(eval(call, c(given, fixed), globalenv()))
        result[1] <- list(finish(result[[1]]))
        result
    }
}

as_data <- identity

# Gives a table, a row or a column as a vector, and a matrix as a data frame, so that they keep their names.
labelled <- function(array) {
    if (sum(dim(array) > 1) <= 1) return(c(drop(array)))
    if (is.matrix(array) && length(rownames(array)) && length(colnames(array))) as.data.frame.matrix(array) else array
}

# Makes one vector of a list of single numbers, which crosses far more quickly.
as_outputs <- function(value) {
    if (isS4(value) && inherits(value, "Matrix")) value <- as.matrix(value)
    if (is.array(value)) return(labelled(value))
    if (!is.list(value) || is.object(value) || is.null(names(value))) return(value)
    for (item in value) if (is.object(item) || length(item) != 1 || !is.numeric(item)) return(lapply(value, as_outputs))
    numbers <- as.double(unlist(value, use.names = FALSE))
    names(numbers) <- names(value)
    numbers
}

# Leaves out the rest of a forecast, such as its model.
as_forecast <- function(value) {
    if (!is.list(value) || is.null(names(value))) return(if (is.list(value)) value)
    parts <- unclass(value)[intersect(c("lower", "upper", "mean", "level"), names(value))]
    # Limits that are taken out of such an object still have their levels, as the names of their columns.
    labels <- colnames(parts$lower)
    has_levels <- length(labels) && identical(labels, colnames(parts$upper)) && all(grepl("^[0-9.]+%$", labels))
    if (has_levels && is.null(parts$level)) parts$level <- as.double(sub("%", "", labels))
    lapply(parts, function(part) if (is.data.frame(part)) as.matrix(part) else part)
}

# Gives the bytes of the data in a result, or NULL if those refer to something that a copy would not have.
to_bytes <- function(result) {
    refers <- FALSE
    bytes <- serialize(result[1], NULL, xdr = FALSE, refhook = function(reference) {
        refers <<- TRUE
        "left out"
    })
    if (!refers) bytes
}

as_words <- function(bytes) readBin(c(bytes, raw(3)), "integer", ceiling(length(bytes) / 4))

# Gives a list or a text in place of what Python has no form for, such as an environment or a formula.
simplified <- function(box) {
    value <- box[[1]]
    if (is.environment(value)) return(Filter(Negate(is.environment), contents_of(as.environment(value))))
    if (isS4(value) && !is.function(value)) return(attributes(value)[names(attributes(value)) != "class"])
    if (is.raw(value)) return(as.integer(value))
    if (is.pairlist(value)) return(as.list(value))
    paste(deparse(value), collapse = "\n")
}
