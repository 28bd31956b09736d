# Rakes FOLDER/sample.csv with the survey package. Prints the seconds of calibrate() alone.
suppressMessages(library(survey))
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
factors <- c("region", "age", "industry", "schooling")
rows <- read.csv("sample.csv", colClasses = c(rep("integer", 4), rep("numeric", 3)))
rows[factors] <- lapply(rows[factors], factor)
design <- svydesign(~1, weights = ~weight, data = rows)
seconds <- system.time(raked <- calibrate(
  design, ~ region + age + industry + schooling + income + hours, scan("totals.txt", quiet = TRUE),
  calfun = "raking", sparse = arguments[2] == "sparse"
))[["elapsed"]]
writeBin(as.numeric(weights(raked)), "weights.bin")
cat(seconds)
