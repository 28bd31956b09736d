# A fish stock that grows logistically, and is fished by a growing fleet.
# Calibrant fills in parameters.R before each run.
source("parameters.R")
set.seed(seed)

fleet <- read.csv("fleet.csv")
stock <- capacity
catch <- numeric(nrow(fleet))
for (t in seq_len(nrow(fleet))) {
  catch[t] <- stock * (1 - exp(-catchability * fleet$boats[t]))
  recruits <- growth * stock * (1 - stock / capacity) * exp(rnorm(1, sd = 0.05))
  stock <- stock + recruits - catch[t]
}
write.csv(data.frame(year = fleet$year, catch = catch), "output.csv", row.names = FALSE)
