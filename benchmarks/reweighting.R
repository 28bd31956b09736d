# Rakes FOLDER/sample.csv with the survey package. Prints the seconds of calibrate() alone.
suppressMessages(library(survey))
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
factors <- c("region", "age", "industry", "schooling")
rows <- read.csv("sample.csv", colClasses = c(rep("integer", 4), rep("numeric", 3)))
rows[factors] <- lapply(rows[factors], factor)
totals <- scan("totals.txt", quiet = TRUE)
# Its generalised inverse does not converge on columns of very different sizes.
means <- colMeans(rows[c("income", "hours")])
rows[names(means)] <- Map("/", rows[names(means)], means)
totals[length(totals) - 1:0] <- tail(totals, 2) / means
design <- svydesign(~1, weights = ~weight, data = rows)
seconds <- system.time(raked <- calibrate(
  design, ~ region + age + industry + schooling + income + hours, totals,
  calfun = "raking", sparse = arguments[2] == "sparse"
))[["elapsed"]]
writeBin(as.numeric(weights(raked)), "weights.bin")
cat(seconds)
