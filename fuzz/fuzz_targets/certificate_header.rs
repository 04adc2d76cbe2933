#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| claimgate::internals::fuzz::certificate_header(bytes));
