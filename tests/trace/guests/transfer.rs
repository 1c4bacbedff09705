use std::sync::atomic::AtomicU64;

static BALANCE: asf::Line<AtomicU64> = asf::Line(AtomicU64::new(0));

mod bank {
    #[inline(never)]
    pub fn deposit(balance: &super::AtomicU64) {
        // SAFETY: the closure writes only through the region.
        unsafe { asf::atomic(|region| region.store(balance, region.load(balance) + 1)) }.unwrap(); // @closure
    }
}

fn main() {
    for _ in 0..30 {
        bank::deposit(&BALANCE);
    }
    for _ in 0..20 {
        asf::update([&*BALANCE], |[balance]| Some([balance - 1])).unwrap(); // @update
    }
}
