\name{hte_analyze}
\alias{hte_analyze}
\alias{hte_scan}
\alias{find_frontier}
\title{Find rule sets with strong treatment effects}
\description{
\code{hte_scan} tests on all rows whether the effect varies, and names the simplest group that the
evidence bears. \code{hte_analyze} also finds rule sets on training rows and tests them on held-out rows.
\code{find_frontier} finds the best rule set at every size, and tests nothing.
All run the \command{hte-frontier} command, which is sought on the \env{PATH} unless
\code{options(htefrontier.command = )} or \env{HTE_FRONTIER_COMMAND} gives its path.
}
\usage{
hte_analyze(data, outcome, treatment, covariates, ..., held_out = NULL, out = NULL)
hte_scan(data, outcome, treatment, covariates, ..., out = NULL)
find_frontier(X, ite, ..., out = NULL)
}
\arguments{
\item{data, X}{A data frame or, but for \code{hte_scan}, a fitted \code{grf::causal_forest}. Factors, \code{NA} and
\pkg{haven}'s labels are kept.}
\item{outcome, treatment, covariates}{Column names. With a forest, \code{outcome} and
\code{treatment} name columns of \code{held_out}, and the covariates are the forest's.}
\item{held_out}{With a forest: rows, and clusters, that it never saw. The tests are for a randomized
experiment unless \code{estimator = "aipw"} is given.}
\item{ite}{An effect for each row, or the name of a column. A forest gives its out-of-bag ones.}
\item{...}{Any flag of \command{hte-frontier run}, \command{scan} or \command{search}, with underscores, such as
\code{cluster = "school"}, \code{strata = c("site", "sex")} or \code{max_length = 2}.}
\item{out}{A folder in which to keep the report, tables and figures.}
}
\value{
A data frame: a row for each tested group, for each complexity of the scan, or for each rule set on
the frontier. The result of
\code{hte_analyze} has the data frames \code{"findings"}, \code{"frontier"} and \code{"trees"} as attributes.
}
\seealso{\code{\link{predict.hte_result}}}
\examples{
\dontrun{
result <- hte_analyze(study, "earnings", "treated", c("age", "region"), cluster = "site")
plot(result)
}
}
