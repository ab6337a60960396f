//! Writes eBPF instructions, and wraps them in the ELF file that a loader wants. So the build needs no clang.

use std::os::fd::RawFd;

use object::write::{Object, Symbol, SymbolSection};
use object::{Architecture, BinaryFormat, Endianness, SectionKind, SymbolFlags, SymbolKind, SymbolScope};

/// The name of the one program in a file.
pub(super) const PROGRAM_NAME: &str = "ringperf";

/// A call takes its arguments from `R1` on, returns in `R0`, and keeps only `R6` and up.
#[derive(Clone, Copy, Debug)]
pub(super) enum Register {
    R0,
    R1,
    R2,
    R3,
    R4,
    R5,
    R6,
    R7,
    R8,
    R9,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Width {
    U8 = 0x10,
    U16 = 0x08,
    U32 = 0x00,
    U64 = 0x18,
}

/// Unsigned comparisons.
#[derive(Clone, Copy, Debug)]
pub(super) enum Test {
    Equal = 0x10,
    Above = 0x20,
    SharesBits = 0x40,
    Differs = 0x50,
    Below = 0xA0,
}

/// The kernel's functions, by their numbers in `linux/bpf.h`.
#[derive(Clone, Copy, Debug)]
pub(super) enum Helper {
    KtimeGetNs = 5,
    TailCall = 12,
    RingbufReserve = 131,
    RingbufSubmit = 132,
    XdpGetBuffLen = 188,
    XdpLoadBytes = 189,
}

/// A place to jump forward to.
#[derive(Clone, Copy, Debug)]
pub(super) struct Label(usize);

// The parts of an opcode, as RFC 9669 names them.
const LD_IMM64: u8 = 0x18;
const LDX_MEM: u8 = 0x61;
const STX_MEM: u8 = 0x63;
const STX_ATOMIC: u8 = 0xC3;
const JMP: u8 = 0x05;
const JMP32: u8 = 0x06;
const ALU64: u8 = 0x07;
const FROM_REGISTER: u8 = 0x08;
const ADD: u8 = 0x00;
const AND: u8 = 0x50;
const MOV: u8 = 0xB0;
const CALL: u8 = 0x80;
const EXIT: u8 = 0x90;
const PSEUDO_MAP_FD: u8 = 1;
const PSEUDO_MAP_VALUE: u8 = 2;

#[derive(Default)]
pub(super) struct Assembler {
    instructions: Vec<[u8; 8]>,
    /// For each label, the jumps to it.
    jumps: Vec<Vec<usize>>,
}

impl Assembler {
    fn emit(&mut self, opcode: u8, destination: u8, source: u8, offset: usize, immediate: i32) {
        let (low, high) =
            if cfg!(target_endian = "little") { (destination, source) } else { (source, destination) };
        let mut instruction = [opcode, high << 4 | low, 0, 0, 0, 0, 0, 0];
        instruction[2..4].copy_from_slice(&(offset as i16).to_ne_bytes());
        instruction[4..].copy_from_slice(&immediate.to_ne_bytes());
        self.instructions.push(instruction);
    }

    pub fn label(&mut self) -> Label {
        self.jumps.push(Vec::new());
        Label(self.jumps.len() - 1)
    }

    /// The next instruction is where the jumps to `label` so far lead.
    pub fn place(&mut self, label: Label) {
        for jump in std::mem::take(&mut self.jumps[label.0]) {
            let distance = (self.instructions.len() - jump - 1) as i16;
            self.instructions[jump][2..4].copy_from_slice(&distance.to_ne_bytes());
        }
    }

    pub fn set(&mut self, register: Register, value: usize) {
        self.emit(ALU64 | MOV, register as u8, 0, 0, value as i32);
    }

    pub fn copy(&mut self, to: Register, from: Register) {
        self.emit(ALU64 | MOV | FROM_REGISTER, to as u8, from as u8, 0, 0);
    }

    pub fn add(&mut self, register: Register, value: usize) {
        self.emit(ALU64 | ADD, register as u8, 0, 0, value as i32);
    }

    pub fn mask(&mut self, register: Register, bits: u32) {
        self.emit(ALU64 | AND, register as u8, 0, 0, bits as i32);
    }

    pub fn load(&mut self, width: Width, to: Register, base: Register, offset: usize) {
        self.emit(LDX_MEM | width as u8, to as u8, base as u8, offset, 0);
    }

    pub fn store(&mut self, width: Width, base: Register, offset: usize, from: Register) {
        self.emit(STX_MEM | width as u8, base as u8, from as u8, offset, 0);
    }

    pub fn add_atomically(&mut self, width: Width, base: Register, amount: Register) {
        self.emit(STX_ATOMIC | width as u8, base as u8, amount as u8, 0, ADD.into());
    }

    pub fn load_map(&mut self, to: Register, map: RawFd) {
        self.emit(LD_IMM64, to as u8, PSEUDO_MAP_FD, 0, map);
        self.emit(0, 0, 0, 0, 0);
    }

    /// The address of an array's only value.
    pub fn load_map_value(&mut self, to: Register, map: RawFd) {
        self.emit(LD_IMM64, to as u8, PSEUDO_MAP_VALUE, 0, map);
        self.emit(0, 0, 0, 0, 0);
    }

    fn emit_jump(&mut self, opcode: u8, left: u8, right: u8, immediate: u32, to: Label) {
        self.jumps[to.0].push(self.instructions.len());
        self.emit(opcode, left, right, 0, immediate as i32);
    }

    pub fn jump(&mut self, to: Label) {
        self.emit_jump(JMP, 0, 0, 0, to);
    }

    /// Compares a whole register with a value below 2^31.
    pub fn jump_if(&mut self, register: Register, test: Test, value: u32, to: Label) {
        self.emit_jump(JMP | test as u8, register as u8, 0, value, to);
    }

    /// Compares a register's lower half with any value.
    pub fn jump_if_word(&mut self, register: Register, test: Test, value: u32, to: Label) {
        self.emit_jump(JMP32 | test as u8, register as u8, 0, value, to);
    }

    pub fn jump_if_above(&mut self, left: Register, right: Register, to: Label) {
        self.emit_jump(JMP | Test::Above as u8 | FROM_REGISTER, left as u8, right as u8, 0, to);
    }

    pub fn call(&mut self, helper: Helper) {
        self.emit(JMP | CALL, 0, 0, 0, helper as i32);
    }

    pub fn exit(&mut self, result: usize) {
        self.set(Register::R0, result);
        self.emit(JMP | EXIT, 0, 0, 0, 0);
    }

    /// An XDP program that also takes frames of several buffers, as a jumbo MTU makes.
    pub fn into_elf(self) -> object::write::Result<Vec<u8>> {
        let mut file = Object::new(BinaryFormat::Elf, Architecture::Bpf, Endianness::default());
        let license = file.add_section(Vec::new(), b"license".into(), SectionKind::Data);
        file.append_section_data(license, b"MIT\0", 1);
        let section = file.add_section(Vec::new(), b"xdp.frags".into(), SectionKind::Text);
        let code = self.instructions.as_flattened();
        let start = file.append_section_data(section, code, 8);
        file.add_symbol(Symbol {
            name: PROGRAM_NAME.into(),
            value: start,
            size: code.len() as u64,
            kind: SymbolKind::Text,
            scope: SymbolScope::Dynamic,
            weak: false,
            section: SymbolSection::Section(section),
            flags: SymbolFlags::None,
        });
        file.write()
    }
}
