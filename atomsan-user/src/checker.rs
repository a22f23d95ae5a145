//! The one path from ordered events to the engine, the recording and the report.
