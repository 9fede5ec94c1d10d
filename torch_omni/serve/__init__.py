"""An `OnlineModel` behind HTTP, with a log that keeps whatever it has acknowledged."""
