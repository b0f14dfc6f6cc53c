# Time one job in R. Usage: Rscript peers.R INPUT.json, in a folder that keeps compiled templates.
input <- jsonlite::fromJSON(commandArgs(TRUE)[1])
report <- function(...) cat("\nRESULT", jsonlite::toJSON(list(...), auto_unbox = TRUE, digits = NA), "\n")
seconds <- function(expression) system.time(expression)[["elapsed"]]

# Compile once, with -O2, and never inside the timing.
template <- function(source, ...) {
  name <- sub("[.]cpp$", "", basename(source))
  if (!file.exists(TMB::dynlib(name))) {
    file.copy(source, ".", overwrite = TRUE)
    TMB::compile(basename(source), flags = "-O2 -w", ...)
  }
  dyn.load(TMB::dynlib(name))
}

marked_job <- function() {
  suppressMessages(library(marked))
  multistate <- !is.null(input$strata)
  tmb <- multistate || input$backend == "tmb"
  if (tmb) template(system.file(if (multistate) "multistate_tmb.cpp" else "cjsre_tmb.cpp", package = "marked"))
  data <- as.data.frame(input$data, stringsAsFactors = FALSE)
  if (!is.null(data$sex)) data$sex <- factor(data$sex)
  fit <- function(k) {
    formulas <- lapply(input$formulas[k, ], function(text) list(formula = as.formula(text)))
    if (multistate) {
      processed <- process.data(data, model = "MSCJS", strata.labels = input$strata)
    } else {
      processed <- process.data(data, groups = if (!is.null(data$sex)) "sex")
    }
    crm(processed, make.design.data(processed), model.parameters = formulas, hessian = TRUE, use.tmb = tmb)$results$neg2lnl
  }
  if (input$warm_up) fit(1)
  time <- seconds(deviance <- sapply(seq_len(nrow(input$formulas)), fit))
  report(seconds = time, deviance = sum(deviance))
}

r2ucare_job <- function() {
  time <- seconds(test <- R2ucare::overall_JMV(input$codes, input$freq))
  report(seconds = time, deviance = test$chi2)
}

tmb_job <- function() {
  suppressMessages(library(TMB))
  template(input$template, framework = "TMBad")
  data <- input$data
  for (name in names(input$sparse)) {
    data[[name]] <- with(input$sparse[[name]], as(Matrix::sparseMatrix(
      as.integer(i), as.integer(j), x = as.numeric(x), dims = shape, index1 = FALSE), "TsparseMatrix"))
  }
  time <- seconds({
    model <- MakeADFun(data, input$start, lapply(input$held, function(x) factor(NA)), DLL = "markov", silent = TRUE)
    optimum <- nlminb(model$par, model$fn, model$gr, control = list(iter.max = 5000, eval.max = 10000))
    eigen(optimHess(optimum$par, model$fn, model$gr))
  })
  report(seconds = time, deviance = 2 * optimum$objective)
}

get(paste0(input$peer, "_job"))()
