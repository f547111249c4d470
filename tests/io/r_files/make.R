# Writes the files in this folder: Rscript make.R. Those here are from R 4.2.2.
stages <- c("young", "\u00e2g\u00e9")
A <- matrix(c(0, 0.3, 4, 0.2), 2, dimnames = list(stages, stages))
twice <- compiler::cmpfun(function(x, n = 2) { for (i in 1:n) x <- sapply(x, function(y) y * 2); x })
clutter <- list(
  sum, `if`, .BaseNamespaceEnv, asNamespace("stats"), globalenv(), list2env(list(a = 1)),
  y ~ x + z, quote(f(a, , b)), expression(1 + 2), as.raw(0:3), 1i, 1:1000, as.character(1:3),
  new("externalptr"), c(NA, NaN, -Inf), "a\\b \"c\"?\n", NA_character_, factor(c("u", NA))
)
save(twice, clutter, A, file = "workspace.RData")
save(twice, clutter, A, file = "ascii.RData", ascii = TRUE, compress = TRUE)
save(twice, clutter, A, file = "version2.RData", version = 2, compress = "xz")
writeBin(serialize(A, NULL, xdr = FALSE), "native.rds")

matU <- matrix(c(0, 0.3, 0, 0.2), 2)
matF <- matrix(c(0, 0, 4, 0), 2)
save(matU, matF, file = "parts.RData")
years <- list(wet = A, dry = A / 2)
save(years, twice, file = "list.RData")
saveRDS(array(c(A, A / 2), c(2, 2, 2)), "array.rds")

life <- data.frame(age = 0:2, px = c(0.3, 0.6, 0.8), mx = c(0, 0, 2))
counts <- data.frame(
  date = as.Date("2021-03-01") + c(0, 7, NA), stage = factor(c("old", "young", "old")),
  alive = c(TRUE, FALSE, NA), n = c(4L, NA, 6L),
  seen = as.POSIXct("2021-03-01", tz = "Asia/Tokyo"), row.names = c("a", "b", "c")
)
saveRDS(life, "life.rds")
save(life, counts, file = "frames.RData")

visits <- data.frame(n = 1:3)
visits$seen <- strptime(c("01/03/2021 00:00", "15/03/2021 12:00", NA), "%d/%m/%Y %H:%M", "UTC")
saveRDS(visits, "visits.rds")
saveRDS(addmargins(A), "margins.rds")
