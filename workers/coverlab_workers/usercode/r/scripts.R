# Sourcing the user's files. Each file that a study names is a script, with a global environment and options of its own.

STANDARD_PACKAGES <- c("stats", "graphics", "grDevices", "utils", "datasets", "methods", "base")
BYTE_ORDER_MARK <- as.raw(c(0xef, 0xbb, 0xbf))

scripts <- list()
# The files that travel with the study, the folder with their copies, and those among them that any script may source.
# Until a study is sealed there are none, and files are read from the disk.
travelling <- NULL
# The script that is being sourced or called.
current <- NULL
is_loading <- FALSE
# The variables and the libraries that R began with.
profile <- list()
usual_libraries <- character()

# Ends a call in a way that the user's own handlers of errors do not catch.
halt <- function(kind, text) stop(structure(list(message = text, kind = kind), class = c("halt", "condition")))

start <- function() {
    # As in Rscript. The bridge starts R as if it were interactive.
    options(keep.source = FALSE)
    profile <<- globals()
    usual_libraries <<- .libPaths()
    # With the source kept, an error can say at which line it stopped.
    redirect <- bquote({
        if (!missing(file)) file <- .(locate)(file)
        if (missing(keep.source)) keep.source <- TRUE
    })
    refuse <- bquote(.(halt)("error", "it called quit(), which would end R."))
    tracers <- list(source = redirect, sys.source = redirect, quit = refuse, q = refuse)
    for (name in names(tracers)) suppressMessages(trace(name, tracers[[name]], print = FALSE, where = baseenv()))
}

carry <- function(files, depends, mirror) {
    travelling <<- list(files = unlist(files), depends = unlist(depends), mirror = mirror)
}

# Makes a path absolute without asking the disk, which need not have it.
absolute <- function(path, folder) {
    path <- path.expand(path)
    kept <- character()
    for (part in strsplit(if (startsWith(path, "/")) path else file.path(folder, path), "/", fixed = TRUE)[[1]]) {
        if (part == "..") kept <- utils::head(kept, -1) else if (!part %in% c("", ".")) kept <- c(kept, part)
    }
    path <- paste0("/", paste(kept, collapse = "/"))
    is_copy <- !is.null(travelling) && startsWith(path, paste0(travelling$mirror, "/"))
    if (is_copy) substring(path, nchar(travelling$mirror) + 1) else path
}

# Looks where R would, then beside the script, and then in the study's folder. Gives NA if the file is in none.
find_file <- function(file, script) {
    paths <- vapply(c(getwd(), dirname(script$path), script$directory), absolute, "", path = file, USE.NAMES = FALSE)
    paths[if (is.null(travelling)) utils::file_test("-f", paths) else paths %in% travelling$files][1]
}

bytes_of <- function(path) if (file.exists(path)) readBin(path, "raw", file.size(path))

# Gives the file itself while that is as it was submitted, and otherwise its copy.
readable <- function(path) {
    copy <- paste0(travelling$mirror, path)
    if (is.null(travelling) || identical(bytes_of(path), bytes_of(copy))) path else copy
}

# Some editors begin a file with a mark that R's parser refuses.
parsable <- function(path) {
    bytes <- bytes_of(readable(path))
    if (!identical(bytes[1:3], BYTE_ORDER_MARK)) return(readable(path))
    copy <- tempfile(basename(path))
    writeBin(bytes[-(1:3)], copy)
    copy
}

# Gives the file that source() is to read in place of the one that it was given.
locate <- function(file) {
    if (is.null(current) || !is.character(file) || length(file) != 1 || file == "") return(file)
    if (any(startsWith(file, paste0(c(.libPaths(), R.home(), tempdir()), "/")))) return(file)
    path <- find_file(file, current)
    if (!is.na(path) && is_loading) add_file(current, path)
    if (is.null(travelling) && !grepl("://", file, fixed = TRUE)) {
        if (is.na(path)) stop("there is no file ", file, " in ", getwd(), ", nor beside the script", call. = FALSE)
    } else if (!path %in% c(names(current$files), travelling$depends)) {
        halt("unfit", paste0(
            basename(current$path), " sources ", file, ", which does not travel with the study, so an edit to it ",
            "would go unnoticed. Source it from a file at the top of the script, or name it in the study's `depends`."
        ))
    }
    parsable(path)
}

# Keeps a file's contents and code, and those of the files that its functions source by name.
add_file <- function(script, path) {
    if (path %in% names(script$files)) return()
    script$files[[path]] <- bytes_of(readable(path))
    # A file that cannot be parsed here is left for source(), which may be told its encoding, to complain of.
    code <- tryCatch(as.list(parse(parsable(path), keep.source = FALSE)), error = function(error) NULL)
    script$code[path] <- list(code)
    for (file in mentions(code)$files) {
        if (!is.na(named <- find_file(file, script))) add_file(script, named)
    }
}

load_script <- function(path, directory) {
    if (!is.null(scripts[[path]])) return(scripts[[path]])
    leave()
    script <- list2env(list(path = path, directory = directory, files = list(), code = list()))
    current <<- script
    is_loading <<- TRUE
    on.exit(is_loading <<- FALSE)
    add_file(script, path)
    if (any(vapply(script$code[[path]], runs_simulation, NA))) {
        halt("error", paste(
            "it calls runSimulation(), which would run the whole simulation on every worker. Remove that call and what",
            "follows it, or put them under `if (interactive())`."
        ))
    }
    options_before <- options()
    attached_before <- search()
    list2env(profile, globalenv())
    # Whatever the file draws as it is sourced is then the same on every worker.
    set.seed(0, kind = "default", normal.kind = "default", sample.kind = "default")
    suppressPackageStartupMessages(source(path))
    named <- mentions(script$code)
    require_packages(named$required_at_top)
    script$seed <- get0(".Random.seed", globalenv(), ifnotfound = USUAL_KINDS)[1]
    script$globals <- globals()
    script$packages <- named$attached
    own <- intersect(sprintf("package:%s", setdiff(rev(named$attached), STANDARD_PACKAGES)), search())
    script$attached <- union(own, setdiff(search(), attached_before))
    # New options that the code does not name stay for all, since packages set theirs as they load.
    changed <- intersect(differing(options_before, options()), c(names(options_before), named$options))
    script$options <- options(structure(options_before[changed], names = changed))
    scripts[[path]] <<- script
    for (loaded in scripts) loaded$unmasked <- unmasked(loaded)
    script
}

# Gives the functions that a script would use alone, and that the packages of other scripts now mask.
unmasked <- function(script) {
    if (length(scripts) == 1) return(list())
    needed <- unlist(lapply(script$attached, function(entry) get0(".Depends", as.environment(entry), inherits = FALSE)))
    path <- intersect(c(script$attached, sprintf("package:%s", c(needed, STANDARD_PACKAGES))), search())
    used <- intersect(conflicts(), unlist(lapply(unlist(script$code), all.names)))
    values <- list()
    for (name in setdiff(used, names(script$globals))) {
        entry <- Find(function(entry) exists(name, entry, inherits = FALSE), path)
        if (!is.null(entry)) values[name] <- list(get(name, entry))
    }
    values
}

require_packages <- function(names) {
    lacking <- lacking_packages(names)
    if (length(lacking)) halt("package", paste(lacking, collapse = " "))
}

lacking_packages <- function(names) Filter(function(name) !nzchar(system.file(package = name)), as.list(names))

load_packages <- function(names) {
    for (name in names) suppressMessages(suppressWarnings(requireNamespace(name, quietly = TRUE)))
}

installed_versions <- function(names) {
    names <- setdiff(unlist(names), lacking_packages(names))
    lapply(structure(names, names = names), function(name) utils::packageDescription(name)$Version)
}

# Gives those of the packages that are loaded, apart from the ones that come with R.
loaded_versions <- function() {
    names <- setdiff(loadedNamespaces(), "base")
    versions <- lapply(structure(names, names = names), function(name) unname(getNamespaceVersion(name)))
    versions[versions != r_version()]
}

r_version <- function() paste(R.version$major, R.version$minor, sep = ".")

loaded_packages <- function() as.list(loadedNamespaces())

change_folder <- function(path) setwd(path)

# Does what would otherwise be done again in every fork, and then takes note of the state that replicates begin with.
get_ready <- function() {
    for (script in scripts) load_packages(script$needs)
    compiler::cmpfun(function(x) for (i in x) if (i > 1) x[i] <- sum(x))
    watch_scripts()
    NULL
}
