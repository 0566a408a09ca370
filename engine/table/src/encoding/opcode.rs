//! An operation's first byte. These numbers are in logs on disk: add to them, and never change one.
//! Those below [`SET`] are reads.

use crate::op::OpSet;

pub const GET: u8 = 1;
pub const GET_MANY: u8 = 2;
pub const EXISTS: u8 = 3;
pub const VALUE_LEN: u8 = 4;
pub const TIME_TO_LIVE: u8 = 5;
pub const DEADLINE: u8 = 6;
pub const LEN: u8 = 7;
pub const DIGEST: u8 = 8;
pub const SCAN: u8 = 9;
pub const WATCH: u8 = 10;
pub const GET_RANGE: u8 = 11;
pub const ANY_KEY: u8 = 12;
pub const COMMON_SUBSEQUENCE: u8 = 13;
pub const TIME: u8 = 14;
pub const NEXT_EVENT: u8 = 15;
pub const GET_NOTIFICATIONS: u8 = 16;
pub const HAS_SCRIPTS: u8 = 17;

pub const SET: u8 = 128;
pub const SET_WITH: u8 = 129;
pub const SET_MANY: u8 = 130;
pub const DELETE: u8 = 131;
pub const DELETE_MANY: u8 = 132;
pub const DELETE_IF_EQUAL: u8 = 133;
pub const TAKE: u8 = 134;
pub const ADD: u8 = 135;
pub const APPEND: u8 = 136;
pub const EXPIRE: u8 = 137;
pub const PERSIST: u8 = 138;
pub const FLUSH: u8 = 139;
pub const TRANSACTION: u8 = 140;
pub const SERIES: u8 = 141;
pub const GET_AND_EXPIRE: u8 = 142;
pub const ADD_FLOAT: u8 = 143;
pub const SET_RANGE: u8 = 144;
pub const SET_MANY_IF_ABSENT: u8 = 145;
pub const RENAME: u8 = 146;
pub const COPY: u8 = 147;
pub const PUBLISH: u8 = 148;
pub const SET_NOTIFICATIONS: u8 = 149;
pub const LOAD_SCRIPT: u8 = 150;
pub const FLUSH_SCRIPTS: u8 = 151;
pub const EVAL: u8 = 152;

/// The least set that has the operation.
#[inline]
pub fn set_of(code: u8) -> OpSet {
    match code {
        GET..=WATCH | SET..=SERIES => OpSet::FirstLevel,
        LOAD_SCRIPT..=EVAL => OpSet::Scripting,
        _ => OpSet::SecondLevel,
    }
}
