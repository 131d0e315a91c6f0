# Fits one smooth with mgcv for mgcv_peer.py. Arguments: a folder, "s" or "te", k, and
# "errors" if those are wanted too.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
path <- function(name) file.path(arguments[1], name)
k <- as.integer(arguments[3])
observed <- read.csv(path("points.csv"))
values <- as.matrix(read.csv(path("values.csv"), header = FALSE))
observed$w <- values[, 1]
formula <- if (arguments[2] == "s") w ~ s(x, y, z, k = k) else w ~ te(x, y, z, k = k)

# The basis depends on the points alone, so it serves every column of values.
seconds <- system.time({
  setup <- gam(formula, data = observed, fit = FALSE)
  coefficients <- NULL
  models <- list()
  for (column in seq_len(ncol(values))) {
    setup$y <- values[, column]
    model <- gam(G = setup)
    coefficients <- cbind(coefficients, coef(model))
    models[[column]] <- model[c("Vp", "sig2")]
  }
})[["elapsed"]]
basis <- predict(model, read.csv(path("targets.csv")), type = "lpmatrix")
writeLines(sprintf("%.17g", c(seconds, t(basis %*% coefficients))), path("answer.txt"))
if (length(arguments) > 3) {
  errors <- sapply(models, function(own) sqrt(c(own$sig2, rowSums((basis %*% own$Vp) * basis))))
  writeLines(sprintf("%.17g", errors), path("errors.txt"))
}
