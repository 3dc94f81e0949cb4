package session

// States lists each State, in the order in which they are shown.
var States = []State{StateWatched, StateReporting, StateIdle, StateNoTimer, StateUnwatched}
