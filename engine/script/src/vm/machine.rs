//! One Lua state in its arena.

use std::ffi::c_void;
use std::{mem, panic, ptr};

use mlua_sys as ffi;

use super::Lua;
use super::arena::{Arena, Image, reallocate};
use super::context::{Context, Scratch, Settings};
use super::meter::metered;
use crate::{Host, Limit, WORK_LIMIT, Work};

/// The most that the space for a host's replies keeps between runs.
const KEPT_REPLY_BYTES: usize = 64 << 10;

pub(crate) struct Machine {
    arena: Arena,
    state: *mut ffi::lua_State,
    scratch: Scratch,
}

impl Machine {
    /// Makes a state, lets `prepare` fill it, and returns its image too.
    pub(crate) fn new(prepare: fn(Lua<'_>)) -> (Self, Image) {
        type Allocate = unsafe extern "C" fn(*mut c_void, *mut c_void, usize, usize) -> *mut c_void;
        let arena = Arena::new().unwrap_or_else(|error| {
            panic!("cannot reserve 4 GiB of address space for scripts: {error}; raise `ulimit -v`")
        });
        let mut state = ptr::null_mut();
        let mut work = WORK_LIMIT;
        metered(&mut work, &mut || {
            // SAFETY: the two function types differ at most in whether they may unwind, and the
            // allocator gets the base of its arena.
            state = unsafe {
                #[allow(clippy::useless_transmute)]
                let allocate = mem::transmute::<Allocate, ffi::lua_Alloc>(reallocate);
                ffi::lua_newstate(allocate, arena.base())
            };
            prepare(Lua::new(state));
        })
        .expect("the libraries fit within the limits");
        let image = arena.save();
        (
            Self {
                arena,
                state,
                scratch: Scratch::default(),
            },
            image,
        )
    }

    /// Lets `body` change the state of `image` without running a script, and saves the result.
    pub(crate) fn derive(
        &mut self,
        image: &Image,
        work: &mut Work,
        mut body: impl FnMut(Lua<'_>),
    ) -> Result<Image, Limit> {
        self.arena.restore(image);
        let result = metered(work, &mut || body(Lua::new(self.state))).map(|()| self.arena.save());
        self.arena.release();
        result
    }

    /// Runs `body` on the state of `image`, which this machine must have made.
    pub(crate) fn run(
        &mut self,
        image: &Image,
        settings: Settings,
        host: &mut dyn Host,
        work: &mut Work,
        mut body: impl FnMut(Lua<'_>),
    ) -> Result<(), Limit> {
        self.arena.restore(image);
        let state = self.state;
        let mut context = Context {
            host,
            settings,
            scratch: &mut self.scratch,
            panic: None,
        };
        let result = context.enter(|| metered(work, &mut || body(Lua::new(state))));
        let host_panic = context.panic;
        self.arena.release();
        self.scratch.reply.clear();
        self.scratch.reply.shrink_to(KEPT_REPLY_BYTES);
        if let Some(payload) = host_panic {
            panic::resume_unwind(payload);
        }
        result
    }
}
