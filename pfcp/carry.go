package pfcp

// format is the version of what a Follower and a Reporter keep in their Memory.
const format = 2
