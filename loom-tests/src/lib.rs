//! Model checks of the engine.
