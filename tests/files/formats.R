# Writes what no Python library can. Run in this folder, in a UTF-8 locale.
firms <- data.frame(
  region = c("Köln", "北京", "Köln"), code = c("01", "1.10", "1.1"), sales = c(1.5, NA, -3)
)
haven::write_sas(firms, "firms.sas7bdat")
system("gzip -9nf firms.sas7bdat")

firms$region <- factor(firms$region)
firms$sector <- haven::labelled(c(2, 1, 2), c(farm = 1, mill = 2))
helper <- function(x) x
counts <- matrix(1:4, 2, dimnames = list(c("a", "b"), NULL))
save(helper, firms, counts, file = "workspace.RData")
