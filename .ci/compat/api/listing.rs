//! Macros that turn a list of items into code that compiles only while they are as listed.

pub use std::error::Error as StdError;
pub use std::fmt::{Debug, Display};
pub use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};

/// The auto traits that a type keeps when it holds an `io::Error` or a trait object.
pub trait Shared: Send + Sync + Unpin {}
impl<T: Send + Sync + Unpin> Shared for T {}

/// All the auto traits.
pub trait Auto: Shared + UnwindSafe + RefUnwindSafe {}
impl<T: Shared + UnwindSafe + RefUnwindSafe> Auto for T {}

/// What most of the types derive.
pub trait Value: Auto + Clone + Debug + Eq {}
impl<T: Auto + Clone + Debug + Eq> Value for T {}

/// Stands for a value, in code that never runs.
pub fn any<T>() -> T {
    unreachable!()
}

/// `A, B: Trait, Trait;`
macro_rules! implements {
    (@bounds ($($ty:ty),+) $bounds:tt) => { $(implements!(@type $ty, $bounds);)+ };
    (@type $ty:ty, ($($bound:path),+)) => {
        const _: () = {
            const fn holds<T>() where $(T: $bound),+ {}
            holds::<$ty>()
        };
    };
    ($($($ty:ty),+: $($bound:path),+;)+) => { $(implements!(@bounds ($($ty),+) ($($bound),+));)+ };
}

/// `Owner { name<T: Bound>(Argument) -> Result; }`, where the owner is a type or a crate.
/// Each becomes a function of that signature, which passes its arguments on.
macro_rules! functions {
    (@one [$($head:tt)+] $callee:expr, ($($name:ident: $ty:ty,)*) () $($result:ty)?) => {
        const _: () = {
            #[allow(dead_code)]
            $($head)+($($name: $ty),*) $(-> $result)? { $callee($($name),*) }
        };
    };
    (@one $head:tt $callee:expr, ($($named:tt)*) ($ty:ty, $($rest:ty,)*) $($result:ty)?) => {
        functions!(@one $head $callee, ($($named)* argument: $ty,) ($($rest,)*) $($result)?);
    };
    (const $($owner:ident { $($name:ident($($ty:ty),*) -> $result:ty;)+ })+) => {
        $($(functions!(@one [const fn call] $owner::$name, () ($($ty,)*) $result);)+)+
    };
    ($($owner:ident {
        $($name:ident $(<$param:ident $(: $bound:path)?>)? ($($ty:ty),*) $(-> $result:ty)?;)+
    })+) => {
        $($(functions!(
            @one [fn call $(<$param $(: $bound)?>)?] $owner::$name $(::<$param>)?,
            () ($($ty,)*) $($result)?
        );)+)+
    };
}

/// `Struct { field: Type }`, made by a literal. After `non_exhaustive`, only read and written.
macro_rules! structs {
    (non_exhaustive $($name:ident { $($field:ident: $ty:ty),+ })+) => {
        $(const _: fn($name) = |mut it| {
            $(it.$field = any::<$ty>();)+
            let $name { $($field: _,)+ .. } = it;
            let _: ($($ty,)+) = ($(it.$field,)+);
        };)+
    };
    ($($name:ident { $($field:ident: $ty:ty),+ })+) => {
        $(const _: fn() -> $name = || $name { $($field: any::<$ty>()),+ };)+
    };
}

/// `Enum { Variant(Type) }`. Each variant is made and, without `non_exhaustive`, all are matched.
macro_rules! enums {
    (non_exhaustive $($name:ident {
        $($variant:ident $(($ty:ty))? $({ $($field:ident: $field_ty:ty),+ })?),+
    })+) => {
        $($(const _: fn() = || {
            let _: $name = $name::$variant $((any::<$ty>()))? $({ $($field: any::<$field_ty>()),+ })?;
        };)+)+
    };
    ($($name:ident { $($variant:ident $(($ty:ty))?),+ })+) => {
        enums!(non_exhaustive $($name { $($variant $(($ty))?),+ })+);
        $(const _: fn($name) = |it| match it { $($name::$variant { .. } => {})+ };)+
    };
}
