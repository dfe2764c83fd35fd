# The R side of the bridge. Each function takes plain vectors and returns plain lists.

guarded <- function(f, ...) {
  warned <- character()
  failed <- NULL
  value <- tryCatch(
    withCallingHandlers(f(...), warning = function(w) {
      warned <<- c(warned, conditionMessage(w))
      invokeRestart("muffleWarning")
    }),
    error = function(e) {
      failed <<- conditionMessage(e)
      NULL
    }
  )
  list(value = value, warnings = unique(warned), error = failed)
}

version_of <- function(package) {
  if (requireNamespace(package, quietly = TRUE)) as.character(utils::packageVersion(package))
}

causal_forest <- function(X, Y, W, W.hat, clusters, weights, newdata, trees, leaf, alpha, seed,
                          threads) {
  forest <- grf::causal_forest(
    X, Y, W,
    W.hat = W.hat, clusters = clusters, sample.weights = weights,
    num.trees = trees, min.node.size = leaf, alpha = alpha, seed = seed, num.threads = threads
  )
  predicted <- function(...) stats::predict(forest, ..., num.threads = threads)$predictions
  list(
    oob = predicted(),
    scores = as.vector(grf::get_scores(forest)),
    new = if (!is.null(newdata)) predicted(newdata = newdata)
  )
}

regression_forest <- function(X, Y, clusters, weights, newdata, trees, leaf, alpha, seed, threads) {
  forest <- grf::regression_forest(
    X, Y,
    clusters = clusters, sample.weights = weights, ci.group.size = 1,
    num.trees = trees, min.node.size = leaf, alpha = alpha, seed = seed, num.threads = threads
  )
  predicted <- function(...) stats::predict(forest, ..., num.threads = threads)$predictions
  list(oob = predicted(), new = if (!is.null(newdata)) predicted(newdata = newdata))
}

policy_tree <- function(X, rewards, depth, hybrid) {
  fit <- if (hybrid) policytree::hybrid_policy_tree else policytree::policy_tree
  tree_parts(fit(X, cbind(0, rewards, deparse.level = 0), depth = depth, verbose = FALSE))
}

tree_parts <- function(tree) {
  if (!inherits(tree, "policy_tree")) stop("this is not a tree fitted by policytree")
  list(nodes = unname(tree$nodes), columns = tree$columns, actions = tree$n.actions)
}
