# Reading the user's code, to tell what a function takes and needs without calling it.

# Gives every call and every text in some code, at any depth.
parts_of <- function(code) {
    if (is.character(code)) return(as.list(code))
    if (!is.call(code) && !is.list(code) && !is.pairlist(code)) return(list())
    c(if (is.call(code)) list(code), unlist(lapply(as.list(code), parts_of), recursive = FALSE, use.names = FALSE))
}

callee <- function(call) {
    head <- if (is.call(call)) call[[1]]
    if (is.call(head) && identical(head[[1]], quote(`::`))) head <- head[[3]]
    if (is.symbol(head)) as.character(head) else ""
}

# Gives the package that a call such as library(MASS) or MASS::rlm names, unless a variable has its name.
package_of <- function(call) {
    first <- if (length(call) > 1) call[[2]]
    takes_text <- "character.only" %in% names(call) || endsWith(callee(call), "Namespace")
    if (is.character(first) || (is.symbol(first) && !takes_text)) as.character(first)
}

# Gives the path that is written as a text, or as file.path() of texts.
path_of <- function(code) {
    if (is.character(code)) return(code)
    pieces <- if (callee(code) == "file.path") as.list(code)[-1]
    if (length(pieces) && all(vapply(pieces, is.character, NA))) do.call(file.path, pieces)
}

# Lists the packages, files and texts that some code names. A package that it tests for is not `required`.
mentions <- function(code) {
    parts <- parts_of(code)
    calls <- Filter(is.call, parts)
    calls_to <- function(names, among = calls) among[vapply(among, callee, "") %in% names]
    packages_in <- function(calls) unique(as.character(unlist(lapply(calls, package_of))))
    statements <- unlist(lapply(calls_to("{"), function(block) as.list(block)[-1]))
    tested <- packages_in(calls_to(c("require", "requireNamespace")))
    used <- packages_in(calls_to(c("library", "loadNamespace", "::", ":::")))
    sourced <- Filter(function(call) length(call) > 1, calls_to(c("source", "sys.source")))
    texts <- unique(as.character(unlist(Filter(is.character, parts))))
    attaching <- calls_to(c("library", "require"))
    # Where a variable has the name of the package to attach, any text may be that name.
    by_variable <- "character.only" %in% unlist(lapply(calls, names))
    list(
        packages = union(used, tested),
        attached = union(packages_in(attaching), if (by_variable) intersect(texts, .packages(all.available = TRUE))),
        required = union(setdiff(used, tested), packages_in(calls_to("require", statements))),
        required_at_top = packages_in(calls_to("require", as.list(unlist(code)))),
        files = unlist(lapply(sourced, function(call) path_of(if (is.null(call$file)) call[[2]] else call$file))),
        texts = texts,
        options = unlist(lapply(calls_to("options"), names)),
        called = unique(vapply(calls, callee, "")),
        tested_arguments = packages_in(calls_to("missing"))
    )
}

# Tells whether a statement is a call of SimDesign's runSimulation(), or assigns the result of one.
runs_simulation <- function(statement) {
    if (callee(statement) %in% c("<-", "=")) runs_simulation(statement[[3]]) else callee(statement) == "runSimulation"
}

code_of <- function(value) {
    if (is.function(value)) return(c(as.list(formals(value)), body(value)))
    if (is.list(value) && !is.data.frame(value)) unlist(lapply(unclass(value), code_of), use.names = FALSE)
}

# Gives the code of a function, and that of all the script's functions that it names, in depth.
reached_code <- function(script, name) {
    reached <- character()
    code <- list()
    waiting <- name
    while (length(waiting)) {
        reached <- c(reached, waiting)
        more <- code_of(script$globals[waiting])
        code <- c(code, more)
        named <- c(unlist(lapply(more, all.names)), mentions(more)$texts)
        waiting <- setdiff(intersect(named, names(script$globals)), reached)
    }
    code
}

# Gives the default of an argument if it is a constant, and otherwise NULL.
constant_default <- function(code) {
    is_constant <- all(all.names(code) %in% c("c", "-", "+", "/", "*", ":", "^", "(", "sqrt", "pi", "T", "F"))
    if (is_constant) tryCatch(eval(code, baseenv()), error = function(error) NULL)
}

# Gives a file's code with no comments or layout. One that could not be parsed counts by its bytes.
canonical_text <- function(script, path) {
    code <- script$code[[path]]
    if (is.null(code)) return(paste(script$files[[path]], collapse = ""))
    paste(unlist(lapply(code, deparse, control = c("keepNA", "keepInteger", "hexNumeric"))), collapse = "\n")
}

# SimDesign is attached wherever it calls a function, so one that is written for it may use Attach() and the like.
# Tells whether it does.
borrow_from_simdesign <- function(script, called) {
    own <- setdiff(names(script$globals), script$borrowed)
    unknown <- Filter(function(name) !exists(name, globalenv()), setdiff(called, c(own, "")))
    is_installed <- !length(lacking_packages("SimDesign"))
    exported <- if (is_installed && length(unknown)) parseNamespaceFile("SimDesign", dirname(find.package("SimDesign")))
    borrowed <- intersect(unknown, c("Attach", "nc", "AnalyseIf", "GenerateIf", exported$exports))
    script$borrowed <- union(script$borrowed, borrowed)
    for (name in borrowed) {
        require_packages("SimDesign")
        script$globals[[name]] <- getExportedValue("SimDesign", name)
    }
    length(borrowed) > 0
}

describe <- function(path, directory, name) {
    script <- load_script(path, directory)
    leave()
    target <- script$globals[[name]]
    if (!is.function(target)) return(list(functions = as.list(names(Filter(is.function, script$globals)))))
    arguments <- as.list(formals(args(target)))
    named <- mentions(reached_code(script, name))
    require_packages(named$required)
    borrows <- identical(names(arguments)[1], "condition") && borrow_from_simdesign(script, named$called)
    needs <- c(intersect(script$packages, .packages()), named$required, if (borrows) "SimDesign")
    script$needs <- union(script$needs, needs)
    has_default <- nzchar(vapply(arguments, function(code) deparse(code)[1], ""))
    # R minds a missing argument only if it is used.
    used <- setdiff(unlist(lapply(code_of(target), all.names)), c(named$tested_arguments, "..."))
    files <- names(script$files)
    list(
        arguments = as.list(names(arguments)),
        required = as.list(intersect(names(arguments)[!has_default], used)),
        defaults = Filter(Negate(is.null), lapply(arguments[has_default], constant_default)),
        files = script$files,
        code = lapply(structure(files, names = files), canonical_text, script = script),
        # Those in a library that the script itself adds can be looked for only by sourcing it.
        needs = Filter(function(name) nzchar(system.file(package = name, lib.loc = usual_libraries)), as.list(needs)),
        versions = c(list(R = r_version()), installed_versions(c(script$packages, named$packages, needs)))
    )
}
