# Writes frames with columns in each of R's compact forms. In version 2 of the format, R itself expands them.
# Run it in this folder: Rscript make.R
wrapped <- function(x) .Internal(wrap_meta(x, 0L, 0L))
columns <- function() list(
  rising = 3:8, falling = 2005:2000, through_zero = 2:-3, real_rising = 3e9:(3e9 + 5), real_falling = (3e9 + 5):3e9,
  as_real = as.numeric(6:1), of_sequence = as.character(6:1),
  of_integers = as.character(c(1L, NA, 100000L, -7L, 123456789L, 0L)),
  of_reals = as.character(c(0.1, NA, NaN, -Inf, 1e5, 123456.789)),
  of_extremes = as.character(c(1e-4, 0.00012, 1 / 3, 1e15, 1234567890123, -2.5e-300)),
  sorted_reals = sort(c(3.5, 1, NA, 2, 9, 8), na.last = TRUE), sorted_integers = sort(c(3L, 1L, 7L, 2L, 9L, 8L)),
  wrapped_text = wrapped(c("a", NA, "c", "d", "e", "f")), wrapped_logical = wrapped(c(TRUE, NA, FALSE, TRUE, TRUE, FALSE)),
  wrapped_sequence = wrapped(6:1), wrapped_factor = wrapped(factor(c(3, 1, NA, 3, 2, 1))),
  dated_sequence = structure(18005:18000, class = "Date"),
  dates = as.Date(c("2020-02-29", NA, "9999-12-31", "1066-10-14", "2020-01-01", "2020-01-01")) + c(0, 0, 0, 0, Inf, 1e9),
  times = as.POSIXct(c("2020-02-29", NA, "9999-12-31", "1600-01-01", "2020-01-01", "2021-01-01"), "UTC") + c(0, 0, 0, 0, -Inf, 0),
  clock = as.POSIXlt(c("2020-02-29", NA, "9999-12-31", "1600-01-01", "2020-01-01", "2021-01-01"), "UTC")
)
frame <- function() structure(columns(), class = "data.frame", row.names = c(NA, -6L))
saveRDS(frame(), "compact.rds")
saveRDS(frame(), "expanded.rds", version = 2)
compact <- frame()
save(compact, file = "compact.RData")
options(scipen = 100)
penalised <- function() structure(list(id = as.character(c(1e5, 1e-4, 1e15))), class = "data.frame", row.names = c(NA, -3L))
saveRDS(penalised(), "compact_scipen.rds")
saveRDS(penalised(), "expanded_scipen.rds", version = 2)
