# Times gmm::gel on a CSV file, from a data frame to standard errors.
# Arguments: file, "linear" or "exponential", repeats. Prints the median CPU seconds, then the estimates.
suppressMessages(library(gmm))
arguments <- commandArgs(trailingOnly = TRUE)
frame <- read.csv(arguments[1])
exogenous <- grep("^x", names(frame), value = TRUE)
instruments <- c(exogenous, grep("^z", names(frame), value = TRUE))

linear <- function() {
  equation <- reformulate(c(exogenous, "d"), "y")
  start <- coef(gmm(equation, reformulate(instruments), data = frame, vcov = "MDS"))
  gel(equation, reformulate(instruments), tet0 = start, data = frame, optfct = "nlminb")
}

exponential <- function() {
  x <- cbind(1, as.matrix(frame[c(exogenous, "d")]))
  z <- cbind(1, as.matrix(frame[instruments]))
  moments <- function(theta, data) z * drop(frame$y - exp(x %*% theta))
  start <- coef(gmm(moments, z, t0 = rep(0, ncol(x)), vcov = "iid", optfct = "nlminb"))
  gel(moments, z, tet0 = start, type = "EL", optfct = "nlminb")
}

seconds <- numeric(as.integer(arguments[3]))
for (i in seq_along(seconds)) {
  seconds[i] <- sum(system.time({
    fit <- get(arguments[2])()
    errors <- sqrt(diag(vcov(fit)))
  })[c("user.self", "sys.self")])
}
cat(median(seconds), sprintf("%.15g", coef(fit)), "\n")
