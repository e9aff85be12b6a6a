# Putting a script's variables and options in place, and noticing what a call leaves for the next.

# The scripts that are in place, the variables that they gave the global environment, and the options that they replaced.
entered <- character()
installed <- list()
replaced <- list()
# The options and the search path that calls begin with.
first_options <- NULL
first_search <- NULL
# What calls have changed, as a message would name it.
changed <- character()
# The environments that the scripts' variables hold, each with its contents and the name of that variable.
watched <- list()
surroundings <- list()

globals <- function() {
    values <- as.list.environment(globalenv(), all.names = TRUE)
    values[names(values) != ".Random.seed"]
}

differing <- function(before, after) {
    Filter(function(name) !identical(before[name], after[name]), union(names(before), names(after)))
}

# Puts these scripts in place. Where they share a name, the last one has it.
enter <- function(paths) {
    leave()
    current <<- scripts[[paths[length(paths)]]]
    for (script in scripts[paths]) list2env(c(list(), script$unmasked, script$globals), globalenv())
    installed <<- globals()
    replaced <<- options(current$options)
    entered <<- paths
    note_settings()
}

# R changes .Options in place, so this makes a copy.
note_settings <- function() {
    first_options <<- as.pairlist(as.list(.Options))
    first_search <<- search()
}

# Empties the global environment. What a generator has left there is kept for the method of its replicate.
leave <- function() {
    if (length(entered) == 1 && length(changed)) current$globals <- globals()
    rm(list = names(globalenv()), envir = globalenv())
    options(replaced)
    replaced <<- list()
    entered <<- character()
}

# This runs after every call, so it first makes the comparisons that are quick if nothing has changed.
note_changes <- function() {
    is_same <- length(globalenv()) == length(installed) + 1 &&
        identical(mget(names(installed), globalenv(), ifnotfound = list(NULL)), installed)
    if (!is_same) changed <<- union(changed, sprintf("`%s`", differing(installed, globals())))
    if (!identical(.Options, first_options)) {
        changed <<- union(changed, sprintf("the option `%s`", differing(as.list(first_options), as.list(.Options))))
    }
    if (!identical(search(), first_search)) {
        entries <- c(setdiff(search(), first_search), setdiff(first_search, search()))
        changed <<- union(changed, sprintf("whether `%s` is attached", sub("^package:", "", entries)))
    }
}

# Reading a variable evaluates it if R has put that off, which therefore happens before any replicate.
contents_of <- function(environment) {
    names <- Filter(function(name) !bindingIsActive(name, environment), sort(names(environment), method = "radix"))
    read <- function(name) tryCatch(get(name, environment), error = function(error) NULL)
    lapply(structure(names, names = names), read)
}

watch_value <- function(value, name) {
    if (is.data.frame(value) && isNamespaceLoaded("data.table")) {
        # That package changes any data frame in place, so it is compared with a copy.
        watched[[format(length(watched))]] <<- list(name = name, read = function() value, then = data.table::copy(value))
    } else if (is.function(value) && !isS4(value)) {
        watch_value(environment(value), name)
    } else if (is.environment(value)) {
        watch_environment(as.environment(value), name)
    } else if (is.list(value)) {
        for (part in Filter(Negate(is.atomic), unclass(value))) watch_value(part, name)
    }
}

watch_environment <- function(environment, name) {
    is_shared <- identical(environment, emptyenv()) || identical(environment, topenv(environment))
    key <- format.default(environment)
    if (is_shared || !is.null(watched[[key]])) return()
    contents <- contents_of(environment)
    watched[[key]] <<- list(name = name, read = function() contents_of(environment), then = contents)
    watch_value(contents, name)
    watch_environment(parent.env(environment), name)
}

# Takes note of all that the scripts hold, once they are sourced.
watch_scripts <- function() {
    for (script in scripts) {
        enter(script$path)
        # Names that begin so are R's own tables of classes and methods.
        for (name in grep("^\\.__", names(script$globals), value = TRUE, invert = TRUE)) {
            watch_value(script$globals[[name]], name)
        }
    }
    for (entry in grep("^(package:|\\.GlobalEnv|Autoloads)", search(), value = TRUE, invert = TRUE)) {
        watch_environment(as.environment(entry), entry)
    }
}

read_surroundings <- function() list(Sys.setenv = Sys.getenv(), Sys.setlocale = Sys.getlocale(), .libPaths = .libPaths())

# Packages may have been loaded since the scripts were put in place, and have set their options.
watch_surroundings <- function() {
    surroundings <<- read_surroundings()
    note_settings()
}

changes <- function() {
    altered <- Filter(function(entry) !identical(entry$read(), entry$then), watched)
    names <- c(vapply(altered, function(entry) entry$name, ""), differing(surroundings, read_surroundings()))
    as.list(union(changed, sprintf("`%s`", names)))
}
