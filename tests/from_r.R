# skmrt as R sees it. .ci/r runs this beside heartsteps.csv and manual.R, the script of from-r.md.
source("manual.R", print.eval = TRUE)

# The manual's fit is MRTAnalysis's, and its figure reaches Word.
stopifnot(abs(model$summary()$table["Intercept", "estimate"] - 0.50743687) < 1e-6)
stopifnot(abs(model$summary()$table["day", "stderr"] - 0.00609664) < 1e-6)
word <- readLines(unzip("effects.docx", "word/document.xml"), warn = FALSE)
stopifnot(any(grepl("0.507", word, fixed = TRUE)))

message_of <- function(call) tryCatch({call; ""}, error = conditionMessage)
roles <- list(A = "send", groups = "user", p_h = 0.6, availability = "available")
on_trial <- function(f, ..., data = d, y = "log_steps30") do.call(f, c(list(..., data, y), roles))

# With reticulate's defaults an integer NA is missing, and a logical gets a warning.
options(reticulate.pandas_use_nullable_dtypes = FALSE)
steps <- function(data) {
  on_trial(skmrt$WCLS(controls = "1", missing = "drop")$fit, data = data, y = "steps30")$coef_
}
stopifnot(is.integer(d$steps30), abs(steps(d) - steps(d[!is.na(d$steps30), ])) < 1e-8)
d$home <- d$location == "home"
warned <- function() length(on_trial(skmrt$WCLS("home", controls = "1")$fit)$warnings_) > 0
stopifnot(warned())
options(reticulate.pandas_use_nullable_dtypes = TRUE)
stopifnot(!warned())

# Formulas are quoted, and give R's columns. Counts may be doubles.
stopifnot(grepl("quotes", message_of(on_trial(skmrt$WCLS(~day)$fit))))
stopifnot(grepl("quotes", message_of(on_trial(skmrt$WCLS(propensity_model = ~day)$fit))))
nested <- on_trial(skmrt$WCLS("~home/day", controls = "1")$fit)
stopifnot(all.equal(c(nested$predict(d)), unname(drop(model.matrix(~home/day, d) %*% nested$coef_))))
stopifnot(skmrt$planning$Plan(42, per_day = 5, effect = 0.1)$sample_size() > 0)

# Every table keeps its labels, as row names or, where they have several levels, as columns.
checks <- skmrt$diagnostics
record <- do.call(checks$describe_trial, c(list(d, "log_steps30", covariates = "day"), roles))
by_place <- on_trial(skmrt$WCLS("location", controls = "1")$fit)
sizes <- on_trial(checks$effect_size, skmrt$WCLS("slot + home", controls = "1"))
residuals <- on_trial(checks$residuals, model)
has <- function(table, label) {
  stopifnot(is.data.frame(table), all(vapply(table, is.atomic, TRUE)))
  any(grepl(label, c(rownames(table), names(table), unlist(lapply(table, as.character)))))
}
stopifnot(
  has(model$summary()$table, "day"),
  has(model$conf_int(), "day"),
  has(model$contrast("Intercept + 10*day"), "day"),
  has(model$control_table(), "log_steps30pre"),
  has(model$influence_, "participant"),
  has(by_place$effect_table(), "work"),
  has(nested$effect_table(), "home"),
  has(skmrt$compare(list(ours = model)), "day"),
  has(skmrt$report(model)$table, "[Dd]ay"),
  has(record$balance, "day"),
  has(record$by_study, "internal"),
  has(record$by_participant, "participant"),
  has(sizes, "slot")
)

# A table that has been through R can still be plotted.
import("matplotlib")$use("agg")
invisible(skmrt$plotting$plot_effect_size(sizes))
invisible(skmrt$plotting$plot_residuals(residuals))
cat("R gets the right figures.\n")
