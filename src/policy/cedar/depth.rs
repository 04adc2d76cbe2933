//! Cedar recurses over a policy's expression to parse, validate, evaluate and free it, and
//! `a || b || c` is as deep as it is long. So the depth is measured in the text before Cedar sees
//! it, and all of that work runs on a stack that is large enough.

use super::source::code_bytes;
use crate::base::limits;
use crate::files::diagnostic::Diagnostic;
use crate::files::text_file::TextFile;

/// Several times what Cedar was measured to take. Only the pages that are touched cost memory.
const STACK_PER_LEVEL: usize = if cfg!(debug_assertions) { 128 << 10 } else { 32 << 10 };
const SPARE_STACK: usize = 256 << 10;
/// The parser goes through a dozen functions for each bracket.
const PARSER_STACK: usize = 16 << 20;

/// An upper bound on how deep some policies' expressions nest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Depth(usize);

/// The count within one pair of brackets.
#[derive(Default)]
struct Level {
    /// `||`, `&&`, `if`, `when` and `unless`, each of which puts all that it joins one deeper.
    connectives: usize,
    /// The other operators in the current term, and the deepest brackets in it.
    operators: usize,
    brackets: usize,
    deepest_term: usize,
    /// Of the items before the last comma, which stand side by side.
    deepest_item: usize,
    /// The bytes of the current term, with each copy that Cedar makes of a part of it.
    size: usize,
    earlier_size: usize,
    is_after_has: bool,
}

impl Depth {
    /// One for each of the file's policies.
    pub fn of_each(file: &TextFile) -> Result<Vec<Self>, Diagnostic> {
        let (mut depths, mut outer, mut level) =
            (Vec::new(), Vec::<Level>::new(), Level::default());
        let (mut policy_start, mut copied) = (0, 0);
        for (offset, byte) in code_bytes(&file.text) {
            level.size += 1;
            match (byte, keyword_at(&file.text, offset)) {
                (b'(' | b'[' | b'{', _) => {
                    // After a value, it is a call or an index.
                    level.operators += 1;
                    outer.push(std::mem::take(&mut level));
                }
                (b')' | b']' | b'}', _) => {
                    let inner = std::mem::replace(&mut level, outer.pop().unwrap_or_default());
                    level.brackets = level.brackets.max(inner.depth());
                    level.size += inner.size + inner.earlier_size;
                }
                (b';', _) if outer.is_empty() => {
                    depths.push(Self(std::mem::take(&mut level).depth()));
                    (policy_start, copied) = (offset, 0);
                }
                (b',', _) => level.next_item(),
                // Cedar writes `x is T in y` and `x has a.b` out with `x` twice.
                (_, Some("is")) => copied += level.double(),
                (b'.', _) if level.is_after_has => copied += level.double(),
                (_, Some("has")) => level.is_after_has = true,
                (_, Some("then" | "else")) => level.next_term(),
                (_, Some(_)) => level.join(),
                (b'.' | b'+' | b'-' | b'*' | b'!' | b'=' | b'<' | b'>' | b'/' | b'%', _) => {
                    level.operators += 1
                }
                _ => {}
            }
            if outer.len() > limits::POLICY_NESTING {
                let limit = limits::POLICY_NESTING;
                return Err(file.place(offset).fault(format!("brackets nest deeper than {limit}")));
            }
            if level.depth() > limits::POLICY_CHAIN || level.operators > limits::POLICY_TERM {
                return Err(too_long(file, offset));
            }
            if copied > limits::POLICY_GROWTH * (offset - policy_start) {
                let fault = file.place(offset).fault("`is` and `has` nest too deeply here: each doubles the work on what stands before it");
                return Err(fault.help("ask them one after the other, joined by `&&`"));
            }
        }
        // What a file leaves unfinished is parsed too, before it is refused.
        let unfinished: usize = outer.iter().chain([&level]).map(Level::depth).sum();
        depths.push(Self(unfinished.min(limits::POLICY_CHAIN)));
        if unfinished > limits::POLICY_CHAIN {
            return Err(too_long(file, file.text.len()));
        }
        Ok(depths)
    }

    /// For evaluating and freeing. Usual policies fit on the thread's own stack.
    pub fn with_stack<T>(self, work: impl FnOnce() -> T) -> T {
        let bytes = SPARE_STACK + self.0 * STACK_PER_LEVEL;
        stacker::maybe_grow(bytes, bytes, work)
    }

    pub fn with_parser_stack<T>(self, work: impl FnOnce() -> T) -> T {
        stacker::grow(PARSER_STACK + self.0 * STACK_PER_LEVEL, work)
    }
}

impl Level {
    fn join(&mut self) {
        self.next_term();
        self.connectives += 1;
    }

    fn next_term(&mut self) {
        self.deepest_term = self.deepest_term.max(self.operators + self.brackets);
        self.earlier_size += self.size;
        (self.operators, self.brackets, self.size, self.is_after_has) = (0, 0, 0, false);
    }

    fn next_item(&mut self) {
        *self = Self {
            deepest_item: self.depth(),
            earlier_size: self.earlier_size + self.size,
            ..Self::default()
        };
    }

    /// Gives the bytes that it adds.
    fn double(&mut self) -> usize {
        self.operators += 1;
        self.size *= 2;
        self.size / 2
    }

    fn depth(&self) -> usize {
        let terms = self.deepest_term.max(self.operators + self.brackets);
        self.deepest_item.max(self.connectives + terms)
    }
}

/// The operator or the whole word of these that starts here.
fn keyword_at(text: &str, offset: usize) -> Option<&'static str> {
    let (before, from) = text.as_bytes().split_at(offset);
    let is_letter = |byte: &u8| byte.is_ascii_alphabetic() || *byte == b'_';
    let is_whole = |word: &&str| {
        from.starts_with(word.as_bytes())
            && !before.last().is_some_and(is_letter)
            && !from.get(word.len()).is_some_and(is_letter)
    };
    let operator = ["||", "&&"].into_iter().find(|operator| from.starts_with(operator.as_bytes()));
    operator.or_else(|| {
        ["if", "then", "else", "when", "unless", "is", "has"].into_iter().find(is_whole)
    })
}

fn too_long(file: &TextFile, offset: usize) -> Diagnostic {
    file.place(offset)
        .fault(format!(
            "the policy joins more than {} conditions, or has more than {} operators in one of them",
            limits::POLICY_CHAIN,
            limits::POLICY_TERM
        ))
        .help("put the values in a set, as in `[\"a\", \"b\"].contains(principal.subject)`, or write several policies")
}
