//! From a variable through fields, elements and pointers, as the programmer would write it.
//!
//! The fields of a library's types are passed in silence, until the way comes to one of the type's
//! template arguments. So a `unique_ptr<Cart>` and an `Arc<Mutex<Cart>>` lead to `cart`'s fields.

use std::cmp::Reverse;

use super::value::Value;
use crate::symbols::dwarf::MAX_DEPTH;
use crate::symbols::layout::Type;

#[derive(Clone)]
pub struct Path<'a> {
    text: String,
    type_: Type<'a>,
    /// Where in `type_` the path ends.
    offset: u64,
    /// How far that is from the start of what `text` names.
    rest: u64,
    /// Whether `text` is a pointer to the object, and not the object.
    is_pointer: bool,
    /// The library's type that the path is inside.
    inside: Option<Type<'a>>,
    /// Whether it has followed a pointer of that type's, so that `text` is not where it is now.
    has_left: bool,
    /// Whether `text` is a Rust lock, and the path is in its data.
    is_protected: bool,
    pointers: usize,
    /// How many fields it has named since the last pointer.
    fields: usize,
}

/// A name for an address.
pub struct Candidate {
    pub name: String,
    /// Greater is better: `cart->lock` says more than the `*mutex` of a helper that it is passed to.
    pub merit: (usize, Reverse<usize>),
}

impl Candidate {
    /// A report shows the inner frame's line, so its name is kept unless the outer one's says more.
    pub fn choose(inner: Option<Self>, outer: Option<Self>) -> Option<Self> {
        let says_more = |outer: &Self| {
            inner.as_ref().is_none_or(|inner| match inner.merit {
                (0, _) => outer.merit > inner.merit,
                (fields, _) => outer.merit.0 > fields,
            })
        };
        outer.filter(says_more).or(inner)
    }
}

impl<'a> Path<'a> {
    pub fn new(variable: &str, type_: Type<'a>) -> Self {
        Self {
            text: variable.into(),
            type_,
            offset: 0,
            rest: 0,
            is_pointer: false,
            inside: None,
            has_left: false,
            is_protected: false,
            pointers: 0,
            fields: 0,
        }
    }

    pub fn finish(mut self) -> Option<Candidate> {
        if self.is_protected {
            self.field("data", self.rest);
        }
        let is_bare = self.type_.is_rust() && self.inside.is_some();
        let name = match self.rest {
            0 if self.is_pointer && !is_bare => format!("*{}", self.text),
            0 => self.text,
            rest => format!("{}+{rest:#x}", self.text),
        };
        let merit = (self.fields, Reverse(self.pointers));
        (!self.has_left).then_some(Candidate { name, merit })
    }

    /// Goes to the innermost part that holds the `width` bytes at `distance`. The terms of
    /// `distance` must turn out to be indices.
    pub fn descend(mut self, distance: Value, width: u64) -> Option<Self> {
        let mut strides: Vec<_> = distance.terms().map(|it| it.1.unsigned_abs()).collect();
        let mut offset = u64::try_from(distance.constant).ok()?;
        if offset >= self.type_.size() && !self.type_.is_open_ended() {
            return None;
        }
        self.rest = offset;
        for _ in 0..MAX_DEPTH {
            self.enter_or_leave_library(offset);
            if let Some((element, _)) = self.type_.element() {
                let index = offset.checked_div(element.size())?;
                let is_known = !take_multiples(&mut strides, element.size());
                (offset, self.type_) = (offset % element.size(), element);
                if self.inside.is_none() {
                    self.dereference();
                    self.index(is_known.then_some(index), offset);
                }
            } else if let Some(field) = self.type_.field_at(offset) {
                offset -= field.bytes.start;
                if self.inside.is_none() {
                    self.field(&field.name, offset);
                } else if field.name == "data" && self.type_.is_rust_lock() && !self.has_left {
                    (self.is_protected, self.rest) = (true, offset);
                }
                self.type_ = field.type_;
            } else {
                break;
            }
        }
        self.offset = offset;
        let fits = self.inside.is_some() || offset.saturating_add(width) <= self.type_.size();
        (strides.is_empty() && fits).then_some(self)
    }

    /// Follows the pointer at which the path ends, and goes `distance` further.
    pub fn follow(mut self, mut distance: Value, width: u64) -> Option<Self> {
        let (pointee, is_reference) = self.type_.pointee().filter(|_| self.offset == 0)?;
        let size = i64::try_from(pointee.size()).ok().filter(|&it| it > 0)?;
        if self.inside.as_ref().is_some_and(Type::is_guard) {
            return None;
        }
        if !self.has_left {
            self.is_protected = false;
            self.dereference();
            self.is_pointer = !is_reference || self.inside.is_some();
            self.pointers += usize::from(self.is_pointer);
        }
        (self.type_, self.fields, self.has_left) = (pointee, 0, self.inside.is_some());

        let mut is_indexed = self.inside.as_ref().is_some_and(Type::is_container);
        for (term, stride) in distance.terms().filter(|(_, stride)| stride % size == 0) {
            (distance, is_indexed) = (distance.add(-stride, term.into())?, true);
        }
        // Past the end of a struct is more often the rest of a larger one than the next element.
        let index = distance.constant.div_euclid(size);
        if is_indexed || index > 0 && self.type_.is_scalar() {
            distance.constant = distance.constant.rem_euclid(size);
            self.enter_or_leave_library(0);
            self.is_pointer = false;
            self.index((!is_indexed).then_some(index as u64), 0);
        }
        self.descend(distance, width)
    }

    fn enter_or_leave_library(&mut self, offset: u64) {
        if (self.inside.as_ref()).is_some_and(|outer| outer.has_argument(&self.type_)) {
            self.inside = None;
            if std::mem::take(&mut self.has_left) {
                self.rest = offset;
            }
        }
        if self.inside.is_none() && self.type_.is_library() {
            self.inside = Some(self.type_.clone());
        }
    }

    fn dereference(&mut self) {
        if std::mem::take(&mut self.is_pointer) && !self.type_.is_rust() {
            self.text = format!("(*{})", self.text);
        }
    }

    fn index(&mut self, index: Option<u64>, rest: u64) {
        self.text += &format!("[{}]", index.map(|it| it.to_string()).unwrap_or_default());
        (self.rest, self.is_protected) = (rest, false);
    }

    fn field(&mut self, name: &str, rest: u64) {
        let is_rust = self.type_.is_rust();
        let has_arrow = std::mem::take(&mut self.is_pointer) && !is_rust;
        self.text += if has_arrow { "->" } else { "." };
        // Rust's tuples have the fields `__0`, `__1` and so on.
        self.text += name.strip_prefix("__").filter(|_| is_rust).unwrap_or(name);
        (self.rest, self.fields, self.is_protected) = (rest, self.fields + 1, false);
    }
}

/// Removes the strides that step over whole elements, and returns whether there were any.
fn take_multiples(strides: &mut Vec<u64>, size: u64) -> bool {
    let before = strides.len();
    strides.retain(|stride| stride % size != 0);
    strides.len() < before
}
