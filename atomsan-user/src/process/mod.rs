//! Starting and watching the program under test.
