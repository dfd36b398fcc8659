"""Running a large graph as a stream of jobs, each of which does as much as it can where its pixels are."""
