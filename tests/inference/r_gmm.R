# Prints the values in r_gmm.json, from R's gmm. Run it from the repository's root:
#     Rscript tests/inference/r_gmm.R > tests/inference/r_gmm.json
# The rows of the Mroz data are no time series; taking them as one tests the arithmetic.
suppressMessages(library(gmm))
d <- subset(read.csv("data/optmodels_data/files/mroz.csv"), inlf == 1)
f <- lwage ~ exper + educ
h <- ~ exper + motheduc + fatheduc + huseduc
tight <- list(rel.tol = 1e-15, x.tol = 1e-13, eval.max = 5000, iter.max = 5000)
lines <- c()
keep <- function(name, values) {
  numbers <- paste(sprintf("%.12g", values), collapse = ", ")
  lines <<- c(lines, sprintf('  "%s": [%s]', name, numbers))
}

plain <- gmm(f, h, data = d, vcov = "iid")
keep("K, S at (0, 0.02, 0.07)", KTest(plain, c(0, 0.02, 0.07))$test[c(1, 3), 1])

# The same with educ = 0 alone, at the continuously updated estimate of the other two.
x <- cbind(1, d$exper, d$educ)
z <- model.matrix(h, d)
updated <- function(b) {
  g <- z * c(d$lwage - x %*% c(b[1], b[2] / 100, 0))
  sum(colSums(g) * solve(crossprod(g), colSums(g)))
}
b <- nlminb(c(1, 1.5), updated, control = tight)$par
keep("K, S at educ = 0", KTest(plain, c(b[1], b[2] / 100, 0))$test[c(1, 3), 1])

kernels <- c(bartlett = "Bartlett", parzen = "Parzen", qs = "Quadratic Spectral")
for (name in names(kernels)) {
  fit <- gmm(f, h, data = d, vcov = "HAC", kernel = kernels[[name]], bw = 4.5, prewhite = 0,
             centeredVcov = FALSE, tol = 0)
  keep(paste(name, "params"), coef(fit))
  keep(paste(name, "std_errors"), sqrt(diag(vcov(fit))))
  keep(paste(name, "J"), specTest(fit)$test[1])
  keep(paste(name, "K, S"), KTest(fit, c(0, 0.02, 0.07))$test[c(1, 3), 1])
  g <- z * c(residuals(tsls(f, h, data = d)))
  scale <- apply(g, 2, function(one) ar(one, order.max = 1, aic = FALSE, method = "ols")$var.pred)
  keep(paste(name, "bandwidth"),
       bwAndrews(g, kernel = kernels[[name]], prewhite = 0, weights = 1 / scale^2))
}

# gel's optimiser stops short on these data, so it gets orthonormal regressors and instruments.
root <- chol(crossprod(x) / nrow(x))
unit <- cbind(d$lwage, x %*% solve(root), qr.Q(qr(z)) * sqrt(nrow(z)))
moments <- function(b, m) m[, 5:9] * c(m[, 1] - m[, 2:4] %*% b)
solved <- function(...) {
  gel(moments, unit, c(root %*% coef(plain)), optfct = "optim", method = "BFGS",
      control = list(reltol = 1e-15, ndeps = rep(1e-4, 3)), ...)
}
for (case in list(c("EL", "Truncated", 2.5), c("ET", "Truncated", 2.5), c("ET", "Bartlett", 4))) {
  fit <- solved(type = case[1], smooth = TRUE, kernel = case[2], bw = as.numeric(case[3]))
  name <- tolower(paste(case[1], case[2]))
  keep(paste(name, "params"), solve(root, coef(fit)))
  keep(paste(name, "std_errors"), sqrt(diag(solve(root) %*% vcov(fit) %*% t(solve(root)))))
  keep(paste(name, "LR"), specTest(fit)$test[1, 1])
}

fit <- solved(type = "ETEL")
keep("etel params", solve(root, coef(fit)))
keep("etel LR", -2 * sum(log(nrow(d) * fit$pt)))
cat("{\n", paste(lines, collapse = ",\n"), "\n}\n", sep = "")
